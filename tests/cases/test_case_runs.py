"""Runs of cases, against closed forms and against the same models written in Python."""

import json
import os
import re
import signal
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np
import pytest
from case_samples import MMHG, PIPE, RESISTANCE, page, pipe, reported, table

import firedrake_poroshell as ps
from firedrake_poroshell.__main__ import main
from firedrake_poroshell.cases.report.quality import cell_measures
from firedrake_poroshell.meshing import vessel_meshes, write_fibres

COMMAND = [sys.executable, "-m", "firedrake_poroshell"]
DOCS = Path(__file__).parents[2] / "docs"
NAME = "<script>alert(1)</script> $\\x$"
PLACES = f"""
[output]
flow_units = "mL/min"
pressure_units = "Pa"
sections = [{{name = '{NAME}', point = ["0 m", "0 m", "0.1 cm"], normal = [0, 0, 1]}}]
regions = [{{name = "sac", center = ["0 mm", "0 mm", "3 mm"], radius = "1.3 mm"}}]
"""
CIRCUIT = (
    PIPE.replace(
        'pressure = "0.1 kPa"',
        'windkessel = {proximal = "0 Pa s/m^3", capacitance = "5 µL/Pa", distal = "1 mmHg s/mL"}',
    ).replace('pressure = "1.5 mmHg"', 'pressure = {file = "p.csv", units = "kPa", time_units = "ms"}')
    + '[time]\nstep = "10 ms"\n'
)


class Elements(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_poiseuille_in_mixed_units(tmp_path, capsys):
    path, out = pipe(tmp_path, f"title = '{NAME}'\n" + PIPE + PLACES), tmp_path / "out"
    assert main(["run", str(path), "--output", str(out)]) == 0
    row, drop = table(out), 1.5 * MMHG - 100
    for name in ("inflow at inlet", "outflow at outlet", f"flow at {NAME}"):
        assert row[f"{name} (mL/min)"] == pytest.approx([drop / RESISTANCE * 6e7], rel=0.01)
    assert row[f"pressure at {NAME} (Pa)"] == pytest.approx([100 + 0.75 * drop], rel=0.005)
    assert row["pressure in sac (Pa)"] == pytest.approx([100 + 0.25 * drop], rel=0.015)
    assert reported(out, "Mean wall shear stress") == pytest.approx([drop / 8], rel=0.03)
    assert reported(out, f"pressure at {NAME}")[1] == pytest.approx((100 + 0.75 * drop) / (100 + drop), rel=0.005)
    assert reported(out, "Volume:")[0] < 1e-9
    assert (out / "fluid.pvd").exists()

    elements = Elements(page(out))
    assert ("script" in elements.tags, elements.text.count(NAME) > 3) == (False, True)
    assert {link[:5] for link in elements.links if link[0] != "#"} == {"data:"}
    assert f"petsc{'.'.join(map(str, fd.PETSc.Sys.getVersion()))}" in elements.text

    capsys.readouterr()
    assert main(["run", str(path), "--output", str(out)]) == 1
    assert main(["run", str(path), "--until", "1"]) == 1
    assert re.fullmatch("Error: .* holds earlier results.*\nError: .* is steady.*\n", capsys.readouterr().err)


def circuit(folder):
    (folder / "p.csv").write_text("ms,kPa\n0,0.2\n5000,0.2\n")
    return pipe(folder, CIRCUIT)


def filling(times):
    """The outlet's pressure in mmHg, as the capacitor charges through the tube."""
    distal = 1e6 * MMHG
    parallel = 1 / (1 / RESISTANCE + 1 / distal)
    return 200 / MMHG * parallel / RESISTANCE * (1 - np.exp(-times / (parallel * 5e-9)))


def test_a_signal_and_a_resume_keep_the_steps_and_the_warnings(tmp_path, monkeypatch):
    case, out = ps.Case.read(circuit(tmp_path)), tmp_path / "out"
    case.solver.options = {"ksp_never_heard_of": 1}
    flux = ps.State.flux

    def signalling(state, *arguments, **keywords):
        if state.time > 0.095:
            os.kill(os.getpid(), signal.SIGUSR1)
        return flux(state, *arguments, **keywords)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="75"):
        patch.setattr(ps.State, "flux", signalling)
        case.run(out, until=0.3)
    assert (len(table(out)["time"]), (out / "report.html").exists()) == (11, False)

    case.solver.options, case.mesh.units = {}, "cm"
    with pytest.raises(ValueError, match=r"mesh\.units: It was 'mm'"):
        case.run(out, until=0.3, resume=True)
    case.mesh.units, case.time.step = "mm", "20 ms"
    case.run(out, until=0.3, resume=True)
    rows = table(out)
    assert rows["time"] == pytest.approx([*np.arange(10) / 100, *np.arange(10, 31, 2) / 100])
    assert rows["pressure at outlet (mmHg)"][10:] == pytest.approx(filling(rows["time"][10:]), rel=0.015)
    assert re.search(r"in start 1 of 2</small>PETSc did not use.*ksp_never_heard_of", page(out))
    assert re.search(r"in start 2 of 2</small>The case has changed.*time\.step", page(out))


def test_a_run_that_does_not_repeat_fails_and_leaves_its_report(tmp_path, capsys):
    path = circuit(tmp_path)
    (tmp_path / "p.csv").write_text("0,0.2\n10,0.4\n20,0.2\n")
    path.write_text(CIRCUIT + 'period = "20 ms"\nmax_periods = 2\ntolerance = 1e-9\n', encoding="utf-8")
    assert main(["run", str(path), "--output", str(tmp_path / "out")]) == 1
    assert "Error: The run is not periodic after 2" in capsys.readouterr().err
    assert re.search("did not finish.*not periodic after 2", page(tmp_path / "out"), re.DOTALL)


def test_the_quality_of_known_cells():
    cells = cell_measures(fd.UnitCubeMesh(1, 1, 1))
    # Each has the edges 1, 1, 1, √2, √2 and √3.
    assert cells["quality"] == pytest.approx([12 * 0.5 ** (2 / 3) / 10] * 6)
    assert cells["size"].sum() == pytest.approx(1)


@pytest.mark.slow
def test_two_ranks_resume_one_and_fail_together(tmp_path):
    path, out = circuit(tmp_path), tmp_path / "out"
    ps.Case.read(path).run(out, until=0.1)

    def launch(*flags):
        command = ["mpiexec", "-n", "2", *COMMAND, "run", path, "--output", out, *flags]
        return subprocess.run(command, capture_output=True, text=True)

    result = launch("--until", "0.3", "--resume", "-ksp_converged_reason")
    assert (result.returncode, "Linear solve converged" in result.stdout) == (0, True), result.stderr
    assert table(out)["pressure at outlet (mmHg)"][-1] == pytest.approx(filling(0.3), rel=0.01)
    assert json.loads((out / "run.json").read_text())[-1]["ranks"] == 2
    path.write_text(CIRCUIT.replace('"outlet"', '"exit"'))
    result = launch("--until", "0.3", "--overwrite")
    assert (result.returncode, result.stderr.count("Error:"), "Traceback" in result.stderr) == (1, 1, False)


def example(folder, number):
    text = re.findall(r"```toml\n(.*?)```", (DOCS / "cases.md").read_text(encoding="utf-8"), re.DOTALL)[number]
    (folder / "case.toml").write_text(text, encoding="utf-8")
    return ps.Case.read(folder / "case.toml")


@pytest.mark.slow
def test_the_manuals_filter_in_micrometres_is_the_model_in_si(tmp_path):
    shape = {"around": 8, "inside": [0.15], "outside": [0.15], "casing": 1.7}
    write_fibres(tmp_path / "fibre.msh", np.linspace(0, 2000, 7), 100, **shape)
    example(tmp_path, 1).run(out := tmp_path / "out")

    mesh = ps.read_mesh(write_fibres(tmp_path / "si.msh", np.linspace(0, 2e-3, 7), 1e-4, **shape))
    lumen, jacket = ps.subdomain(mesh, "lumen"), ps.subdomain(mesh, "jacket")
    blood = ps.Stokes(lumen, 3e-3, [ps.FlowRate("inlet", 5e-12), ps.Pressure("outlet", 4 * MMHG)])
    ports = [ps.FlowRate("jacket_inlet", 8e-12), ps.Pressure("jacket_outlet", 0.0), ps.NoSlip("casing")]
    surface = ps.Midsurface.from_boundary(lumen, "wall")
    shell = ps.NaghdiShell(surface, 2e-5, ps.Elastic(2e8, 0.3), bcs=[ps.Clamped("on_boundary")])
    flow = ps.FluidShell(
        blood, ps.BiotShell(shell, ps.Pores(0.9, 1e-9, 3e-18, 7e-4)), outer=ps.Stokes(jacket, 7e-4, ports)
    )

    def feeds(value):
        return [ps.Concentration("inlet", value), ps.Concentration("jacket_inlet", 0.0)]

    urea = ps.Solute(flow, {"inner": 8e-10, "outer": 1.8e-9}, 3e-10, bcs=feeds(20.0), name="urea")
    both = ps.Solute(urea, 9e-11, reflection=1.0, bcs=feeds(0.1), osmosis=8.314462618 * 310.15, name="albumin")
    state, row = ps.StaticSolver(both).solve(), table(out)
    assert row["flow into the wall (µL/min)"] == pytest.approx([state.flux("wall") * 6e10], rel=1e-3)
    assert row["transmembrane pressure (mmHg)"] == pytest.approx([state.transmembrane_pressure / MMHG], rel=1e-3)
    lost = state.solute_flux("jacket_outlet", species="urea")
    assert row["urea leaving at jacket_outlet (µmol/s)"] == pytest.approx([1e6 * lost], rel=1e-3)
    cleared = state.clearance("inlet", "outlet", species="urea")
    assert reported(out, "Clearance of urea") == pytest.approx([cleared * 6e10], rel=2e-3)
    assert max(reported(out, name)[0] for name in ("Volume:", "urea:", "albumin:")) < 1e-6


def disc(folder, size):
    with vessel_meshes.gmsh_model():
        gmsh.model.occ.addDisk(0, 0, 0, 20, 20)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(folder / "disc.msh"))


def test_the_manuals_plate_is_the_model_in_si(tmp_path):
    disc(tmp_path, 4)
    example(tmp_path, 2).run(out := tmp_path / "out")
    mesh = ps.read_mesh(tmp_path / "disc.msh")
    mesh.coordinates.dat.data[:] *= 1e-3
    surface, held = ps.Midsurface.from_mesh(mesh), [ps.Clamped("on_boundary")]
    plate = ps.NaghdiShell(surface, 1e-3, ps.Elastic(2e9, 0.3), load=(0, 0, -5e4), bcs=held)
    state = ps.ContactSolver(plate, ps.Plane((0, 0, -6e-4), (0, 0, 1))).solve()
    assert table(out)["contact force (N)"] == pytest.approx([state.contact_force], rel=1e-5)
    assert table(out)["largest displacement (µm)"] == pytest.approx([100], rel=0.02)
    assert reported(out, "Contact: the residual of equilibrium")[0] < 1e-8


@pytest.mark.slow
def test_the_other_keys_of_a_wall_reach_its_model(tmp_path):
    """A porous disc with a solute, whose thickness comes from a file, meets a rising ball."""
    disc(tmp_path, 8)
    x, y = np.mgrid[-21:22, -21:22].reshape(2, -1)
    np.savetxt(tmp_path / "e.txt", np.c_[x, y, 0 * x, 1000 + 5 * x])
    wall = {
        "theory": "koiter",
        "thickness": {"file": tmp_path / "e.txt", "units": "um"},
        "pressure": "-1 kPa",
        "material": {"young": "1 GPa", "poisson": 0.25},
        "pores": {"biot": 0.7, "storage": "1 1/GPa", "permeability": "1e-16 m^2", "viscosity": "1 cP"},
        "tissue": {"stiffness": "10 kPa/mm", "damping": "2 kPa s/mm", "normal_only": True},
        "supports": [{"edge": "on_boundary", "kind": "simply_supported"}],
    }
    wall["pores"] |= {"inner_pressure": "5 kPa", "outer_pressure": "1 kPa"}
    salt = {"name": "salt", "wall_diffusivity": "1e-5 cm^2/s", "uptake": "6 1/min", "porosity": 0.6, "reflection": 0.2}
    salt |= {"initial": "1 mM", "feeds": [{"face": "inner", "concentration": "3 mM"}]}
    ball = {"shape": "sphere", "point": ["0 m", "0 m", "-100.05 cm"], "radius": "1 m"}
    ball["velocity"] = ["0 m/s", "0 m/s", "3 mm/min"]
    mesh, time = {"file": tmp_path / "disc.msh", "units": "mm"}, {"step": "0.5 s", "until": "1.5 s"}
    ps.Case(mesh=mesh, wall=wall, solutes=[salt], obstacles=[ball], time=time).run(out := tmp_path / "out")

    mesh, t = ps.read_mesh(tmp_path / "disc.msh"), fd.Constant(0.0)
    mesh.coordinates.dat.data[:] *= 1e-3
    surface = ps.Midsurface.from_mesh(mesh)
    thickness = ps.read_field(tmp_path / "e.txt", surface, scale=1e-6, length_scale=1e-3)
    bcs = [ps.SimplySupported("on_boundary"), ps.Foundation(stiffness=1e7, damping=2e6, normal_only=True)]
    shell = ps.KoiterShell(surface, thickness, ps.Elastic(1e9, 0.25), pressure=-1e3, bcs=bcs)
    porous = ps.BiotShell(shell, ps.Pores(0.7, 1e-9, 1e-16, 1e-3), ps.Drained(5e3), ps.Drained(1e3))
    feed = [ps.Concentration("inner", 3)]
    model = ps.Solute(porous, None, 1e-9, 0.2, feed, uptake=0.1, initial=1, porosity=0.6, name="salt")
    rising = ps.Sphere(fd.Constant((0, 0, -1.0005)) + t * fd.Constant((0, 0, 5e-5)), 1.0)
    state = ps.TimeStepper(model, 0.5, t, scheme="bdf2", obstacles=rising).run(1.5)
    row = {name: values[-1] for name, values in table(out).items()}
    assert row["contact force (N)"] == pytest.approx(state.contact_force, rel=1e-4)
    assert row["seepage from the outer face (mL/s)"] == pytest.approx(1e6 * state.seepage("outer"), rel=1e-4)
    assert row["amount of salt (µmol)"] == pytest.approx(1e6 * state.solute_amount(), rel=1e-4)
    assert max(reported(out, name)[0] for name in ("Volume:", "salt:")) < 1e-6


@pytest.mark.slow
def test_the_other_keys_of_a_fluid_reach_its_model(tmp_path):
    case = ps.Case.read(pipe(tmp_path))
    law = {"zero_shear": "0.5 P", "infinite_shear": "4 cP", "relaxation_time": "300 ms", "power_index": 0.4}
    case.fluid.viscosity, case.fluid.density, case.fluid.rigid = law | {"transition": 1.5}, "1.06 g/mL", "rest"
    case.fluid.inlets = [{"face": "inlet", "flow": "3 mL/min", "profile": "plug"}]
    case.fluid.outlets = [{"face": "outlet", "resistance": "2 mmHg s/mL", "distal_pressure": "1 cmH2O"}]
    case.run(out := tmp_path / "out")
    mesh = ps.read_mesh(vessel_meshes.write(tmp_path / "si.msh", vessel_meshes.tube(1, 4), 0.7, scale=1e-3))
    bcs = [ps.FlowRate("inlet", 5e-8, "plug"), ps.Resistance("outlet", 2e6 * MMHG, distal_pressure=98.0665)]
    blood = ps.NavierStokes(mesh, ps.CarreauYasuda(0.05, 4e-3, 0.3, 0.4, 1.5), [*bcs, ps.NoSlip("wall")], density=1060)
    expected = ps.StaticSolver(blood).solve().mean_pressure("inlet") / MMHG
    assert table(out)["pressure at inlet (mmHg)"] == pytest.approx([expected], rel=1e-5)


@pytest.mark.slow_for("porous", "full")
@pytest.mark.parametrize(
    ("wall", "method", "within"), [("rigid", "circuit", 0.05), ("porous", "circuit", 0.05), ("rigid", "full", 0.02)]
)
def test_a_surface_gives_a_case_that_runs_to_its_cuff_pressure(tmp_path, monkeypatch, wall, method, within):
    monkeypatch.chdir(tmp_path)
    with vessel_meshes.gmsh_model():
        gmsh.model.occ.addCone(0, 0, 0, 0, 0, 12, 3, 2.7)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.8)
        gmsh.model.mesh.generate(2)
        gmsh.write("lumen.stl")
    assert main(["init", "lumen.stl", "--units", "mm", "--size", "2", "--wall", wall]) == 0
    case = ps.Case.read("case.toml")
    case.fluid.tuning.method, case.mesh.layers, case.time.step = method, 0, "12.5 ms"
    if case.wall:
        case.wall.thickness = {"of_radius": 0.15}
    case.run(until=1.5)
    case.run(resume=True)
    least, _, greatest, _ = reported(out := tmp_path / "results", "pressure at cap_1")
    assert (greatest, least) == pytest.approx((120, 80), rel=within)
    assert reported(out, "inflow at cap_1")[1] == pytest.approx(23 * np.pi * 0.3**2, rel=0.08)
    assert reported(out, "Volume:")[0] < 1e-6
    assert reported(out, "2")[0] < 5


@pytest.mark.slow
def test_a_coronary_outlet_has_the_pressures_of_its_circuit(tmp_path):
    times = np.linspace(0, 1, 201)
    np.savetxt(tmp_path / "q.txt", np.c_[times, 2.2 + 2.5 * np.sin(2 * np.pi * times)])
    np.savetxt(tmp_path / "p.txt", np.c_[times, 1000 * (1 - np.cos(2 * np.pi * times))])
    case = ps.Case.read(pipe(tmp_path))
    heart = {"arterial": "100 Pa s/mL", "micro": "200 Pa s/mL", "venous": "50 Pa s/mL"}
    heart |= {"arterial_capacitance": "2e-4 mL/Pa", "myocardial_capacitance": "2 µL/Pa"}
    heart["myocardial_pressure"] = {"file": tmp_path / "p.txt", "units": "Pa"}
    case.fluid.inlets = [{"face": "inlet", "flow": {"file": tmp_path / "q.txt", "units": "mL/s"}}]
    case.fluid.outlets = [{"face": "outlet", "coronary": heart, "developed": True}]
    case.time = {"period": "1 s", "step": "10 ms", "until": "2 s"}
    case.run(tmp_path / "out")
    # The circuit's periodic solution, which svZeroDSolver confirms.
    exact = [196.136, 1866.070, 1343.864, -326.070]
    assert MMHG * table(tmp_path / "out")["pressure at outlet (mmHg)"][100:200:25] == pytest.approx(exact, abs=8)
