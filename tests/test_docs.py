"""The code in the README and the manual runs, and gives the numbers that it should."""

import ast
import inspect
import re
from pathlib import Path

import firedrake as fd
import fracture_injection
import meshio
import numpy as np
import pytest
from contact_shell import diamond
from firedrake.adjoint import set_working_tape
from firedrake.petsc import PETSc
from tubes import flat_tube, pressures, tube_file, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes, write_fibres

CHECKOUT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [CHECKOUT / "README.md", *(CHECKOUT / "docs").glob("*.md")]}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", PAGES[page].read_text(encoding="utf-8"), flags=re.DOTALL)


def run(page, only=slice(None), **given):
    """Run a page's code as one script, with the names that the page takes for granted."""
    names = {"fd": fd, "ps": ps, **given}
    for block in blocks(page)[only]:
        exec(compile(block, page, "exec"), names)
    return names


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def pulsed(tmp_path):
    t = fd.Constant(0)
    return {"t": t, "model": vessel(ps.read_mesh(tube_file(tmp_path, 0.7, length=2)), pressures(t, 0))}


def hypar():
    reach = 50 * np.sqrt(2)

    def chart(s, t):
        x, y = reach * (s - t), reach * (s + t - 1)
        return x, y, (x**2 - y**2) / 5000 + 1.4

    return ps.Midsurface.from_chart(fd.UnitSquareMesh(16, 16), chart)


def test_readme():
    vessel_meshes.write(Path("artery.msh"), vessel_meshes.tube(), 0.6)
    state = run("README.md")["state"]
    # The inlet's pressure has just come back to zero, so the wall is still shrinking and fluid leaves by both ends.
    assert (state.time, state.iterations < 45) == (1.0, True)
    assert state.flux("inlet") > 0
    assert state.flux("outlet") > 0
    assert state.flux("wall") == pytest.approx(-state.flux(["inlet", "outlet"]), rel=1e-6)


def test_large_deformation():
    names = run("large-deformation.md")
    assert names["stretch"] == pytest.approx(1.1259, rel=1e-3)
    assert names["hoop_stress"] == pytest.approx(13.33 * 4.745 * 1.1259**2 / 0.43, rel=5e-3)
    squared = (1 + names["rubber"].probe("displacement", (0, 0.5))[0] / 4.745) ** 2
    stress = 7.64 * (squared - 1 / squared) / (1 - (squared + 1 / squared - 2) / 2.3)
    assert stress == pytest.approx(0.5 * 4.745 * squared / 0.43, rel=5e-3)
    assert names["buckles_at"] == pytest.approx([100 * (0.05 / 4.745) ** 3 / 1e-4], rel=0.01)


def test_modes():
    names, bending = run("modes.md"), 2e11 * 2e-3**3 / 12
    assert names["buckling"].factors[0] == pytest.approx(np.pi**2 / 4 * bending / 1e3, rel=1e-3)
    assert names["vibration"].frequencies[0] == pytest.approx(3.516 * (bending / 15.6) ** 0.5 / (2 * np.pi), rel=1e-3)


def test_tutorial():
    names = run("tutorial.md")
    # Slip, and ends that are free of shear, pass a little more than Poiseuille's law.
    assert 1 < names["state"].flux("outlet") / (np.pi / (8 * 0.035 * 4)) < 1.06
    assert names["swelling"] == pytest.approx(0.5 * 8 * np.pi * 0.9 / 500, rel=0.1)
    assert names["last"].time == 1
    # The springs are as stiff as the wall's hoop.
    middle = (1.0, 0.0, 2.0)
    assert names["tethered"].probe("displacement", middle)[0] / names["state"].probe("displacement", middle)[
        0
    ] == pytest.approx(0.52, abs=0.03)


@pytest.mark.filterwarnings("error::UserWarning")
def test_filters():
    shape = {"around": 10, "inside": [0.08, 0.2], "outside": [0.1, 0.22, 0.42], "casing": 1.7}
    write_fibres(Path("fibre.msh"), np.linspace(0, 2e-3, 12), 1e-4, **shape)
    names = run("filters.md")
    state = names["state"]
    assert 20 * state.clearance("inlet", "outlet") == pytest.approx(
        state.solute_flux(["jacket_inlet", "jacket_outlet"])
    )
    assert state.transmembrane_pressure == pytest.approx(500, rel=0.1)
    assert names["concentration"][0] > names["concentration"][-1] > 0
    assert abs(names["later"].sieving_coefficient("inlet", species="albumin")) < 1e-6


@pytest.mark.filterwarnings("ignore:The displacement is beyond", "ignore:Between its constraints")
def test_adaptivity():
    assert run("adaptivity.md", plane=diamond(8))["state"].contact_force == pytest.approx(2184.2, rel=0.01)


def test_blood_flow():
    vessel_meshes.write(Path("artery.msh"), vessel_meshes.tube(1, 4), 0.8, order=1, scale=3e-3)
    Path("inflow.csv").write_text("time,flow\n0,4e-6\n0.2,12e-6\n0.4,4e-6\n1,4e-6\n")
    names = run("blood-flow.md")
    state = names["state"]
    assert names["tuned"].state.period_mean.mean_pressure("inlet") == pytest.approx(13e3, rel=0.1)
    assert 0.75 < state.mean_pressure("inlet") / (5.6e-6 * 2.15e9) < 0.95
    assert state.probe("tawss", (3e-3, 0, 6e-3)) == pytest.approx(4 * 3.5e-3 * 5.6e-6 / (np.pi * 2.9e-3**3), rel=0.2)


def test_results():
    names, peak = run("results.md"), 10 / 0.02 * 0.002**2 / (2 * 3.5e-3)
    assert names["state"].flux(names["middle"]) == pytest.approx(2 / 3 * peak * 0.004)
    speed = names["study"]["core speed"]
    assert speed.error / 10 < abs(speed.value - peak * (1 - 0.8**2 / 4)) < speed.error


@pytest.mark.slow
def test_layers():
    surface = ps.Midsurface.from_chart(fd.RectangleMesh(2, 2, 1e-3, 1e-3), lambda x, z: (x, 0, z))
    assert run("layers.md", surface=surface)["state"].mean("layer_1_wall_concentration") == pytest.approx(
        0.146, rel=0.01
    )


def test_gradients():
    with set_working_tape():
        names = run("gradients.md")
    # The channel adds Poiseuille's 12 to the outlet's resistance.
    found = [names[name].dat.data_ro.item() for name in ("slope", "best", "gradient")]
    assert found == pytest.approx([2 * (14 - 20), 8, 1], rel=1e-5)


def test_shells():
    assert run("shells.md")["sag"] == pytest.approx(0.30202, rel=0.01)


def test_models():
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(2, 2), lambda x, y: (x, y, x * x), degree=2)
    bcs = [ps.Symmetry(3, (0, 1, 0)), ps.Clamped(1, displacement=(0.1, 0, 0))]
    shell = ps.KoiterShell(surface, 0.1, ps.Elastic(1e3, 0.3), load=(0, 1, 2), bcs=bcs, degree=1)
    expected = ps.StaticSolver(shell).solve().displacement.dat.data_ro
    assert run("models.md", shell=shell)["displacement"].dat.data_ro == pytest.approx(expected, abs=1e-7)


def test_architecture():
    names = run("architecture.md")
    state = names["state"]
    assert names["sunk"].probe("displacement", (0.2, 0.7)) == pytest.approx(2, rel=1e-8)
    # Without convection the flow in a cavity would be symmetric, and would have no vertical speed on this line.
    assert state.probe("velocity", (0.5, 0.75))[1] > 0.02


def test_meshes():
    wall = run("meshes.md")["wall"]
    assert fd.assemble(1 * wall.dx) == pytest.approx(2 * np.pi, rel=1e-3)


def test_meshing():
    vessel_meshes.write(Path("lumen.msh"), vessel_meshes.tube(2, 4), 0.8)
    meshio.write(
        "lumen.stl",
        meshio.Mesh((old := meshio.read("lumen.msh")).points, [("triangle", old.get_cells_type("triangle6")[:, :3])]),
    )
    names = run("meshing.md")
    assert fd.assemble(names["radius"] * names["wall"].dx) == pytest.approx(2e-3 * 2 * np.pi * 2e-3 * 20e-3, rel=0.05)


def test_cluster(pulsed):
    names = run("cluster.md", **pulsed)
    assert (names["restarted"].steps, names["restarted"].state.energy) == (4, pytest.approx(names["state"].energy))


def test_solvers(pulsed):
    names = run("solvers.md", **pulsed)
    assert (names["stepper"].ksp.rtol, names["stepper"].preset) == (1e-10, "iterative")
    assert 0 < names["state"].iterations <= 45


def test_uzawa(pulsed):
    names = run("uzawa.md", **pulsed)
    assert (names["stepper"].preset, names["system"].fields[0]) == ("uzawa", "pressure")
    assert 0 < names["state"].iterations <= 45


def test_time_schemes(pulsed):
    assert run("time-schemes.md", **pulsed)["stepper"].steps == 100 + 200


def test_solids():
    fracture_injection.write_mesh("fracture.msh", 0.1)
    state = run("solids.md")["state"]
    assert state.time == 300
    assert state.probe("pressure", (0, 0)) > 1000


def test_contact():
    material, bcs = ps.Elastic(2.85e4, 0.4), [ps.Clamped("on_boundary")]
    names = run("contact.md", shell=ps.NaghdiShell(hypar(), 0.8, material, load=(0, 0, -0.25), bcs=bcs))
    assert names["state"].contact_force == pytest.approx(1073.56, rel=2e-3)
    assert names["solver_parameters"]["pc_python_type"].endswith("BlockTriangular")


def test_preconditioners():
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), solution = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    stokes = (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx
    problem = fd.LinearVariationalProblem(stokes, v[0] * fd.dx, solution, fd.DirichletBC(space.sub(0), 0, (3, 4)))
    pressures = space.sub(1).collapse()
    given = {"p": fd.TrialFunction(pressures), "q": fd.TestFunction(pressures), "viscosity": 1}
    run("preconditioners.md", slice(1), problem=problem, **given)["solver"].solve()
    assert solution.sub(0).dat.data_ro[:, 0].max() == pytest.approx(1 / 8, rel=1e-4)

    dense = np.array([[2.0, 0, 1, 0], [0, 3, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0]])
    matrix, mass = (PETSc.Mat().createDense(a.shape, array=a).convert("aij") for a in (dense, np.eye(1)))
    x, b = matrix.createVecs()
    b.array[:] = dense @ [1, 2, 3, 4]
    rows = {"primal_rows": [0, 1], "first_rows": [2], "second_rows": [3]}
    run("preconditioners.md", slice(1, None), PETSc=PETSc, matrix=matrix, mass=mass, x=x, b=b, **rows)
    assert x.array == pytest.approx([1, 2, 3, 4], rel=1e-4)


def test_moving_domains(tmp_path):
    names = run("moving-domains.md", mesh=ps.read_mesh(flat_tube(tmp_path, 0.7, 3.0)))
    # The outlet's pressure swells the wall by p R²/(E e), less what its clamps and its inertia take.
    swelling = 20 * names["swollen"].flux("outlet") * (1 - 0.3**2) / 500
    assert names["swollen"].probe("mesh_displacement", (1, 0, 1.5))[0] == pytest.approx(swelling, rel=0.3)
    assert names["emptied"].flux(2) == pytest.approx(0.5, rel=1e-3)


def test_every_page_with_code_is_run_here():
    tested = {name.removeprefix("test_") for name in globals()}
    assert {page for page in PAGES if blocks(page) and page[:-3].lower().replace("-", "_") not in tested} == set()


def test_links_lead_somewhere():
    for page in PAGES.values():
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
                assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}, (
                    page.name,
                    anchor,
                )


def public_names():
    names = {name: getattr(module, name) for module in (ps, ps.plotting) for name in module.__all__}
    return names | {
        f"Midsurface.from_{kind}": getattr(ps.Midsurface, f"from_{kind}") for kind in ("chart", "mesh", "boundary")
    }


def shape_of(function):
    parameters = inspect.signature(function).parameters.values()
    return [(p.name, p.kind, p.default) for p in parameters if p.name != "self"]


def test_the_api_page_has_the_signature_of_every_export():
    text = PAGES["api.md"].read_text(encoding="utf-8")
    for name, function in public_names().items():
        if name.endswith("Warning"):
            assert f"| `{name}` |" in text
        elif name not in ("State", "KoiterShell") and not name.startswith("Midsurface"):
            (signature,) = re.findall(rf"^\| `{name}\((.*?)\)` \|", text, flags=re.MULTILINE)
            assert shape_of(eval(f"lambda {signature}: None", {"COMM_WORLD": fd.COMM_WORLD})) == shape_of(function), (
                name
            )
    for name, signature in re.findall(r"`([a-z_]+)\((.*?)\)`", text):
        if owner := next((kind for kind in (ps.State, ps.TimeStepper, ps.StaticSolver) if hasattr(kind, name)), None):
            assert shape_of(eval(f"lambda {signature}: None")) == shape_of(getattr(owner, name)), name


def test_every_call_in_the_text_fits_its_function():
    names, calls = public_names(), 0
    for page in set(PAGES) - {"api.md"}:
        for name, arguments in re.findall(r"`(?:ps\.)?([\w.]+)\(([^`]*)\)`", PAGES[page].read_text(encoding="utf-8")):
            if name in names:
                call = ast.parse(f"f({re.sub('=(?=,|$)', '=0', arguments)})", mode="eval").body
                inspect.signature(names[name]).bind_partial(*call.args, **{item.arg: 0 for item in call.keywords})
                calls += 1
    assert calls > 30
