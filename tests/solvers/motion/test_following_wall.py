"""A fluid whose domain follows a shell. Most cases are one coarse tube, so that they share their kernels."""

import re

import firedrake as fd
import numpy as np
import pytest
from tubes import flat_tube, layered_tube, tube_file
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings(
    "ignore::firedrake_poroshell.LinearRangeWarning", "ignore:The mesh cannot resolve"
)
LENGTH, THICKNESS, YOUNG, POISSON, VISCOSITY = 3.0, 0.05, 1e4, 0.3, 0.035
MIDDLE = (1, 0, LENGTH / 2)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return flat_tube(fd.COMM_WORLD.bcast(tmp_path_factory.mktemp("tube")), 0.7, LENGTH)


@pytest.fixture(scope="module")
def mesh(path):
    return ps.read_mesh(path)


def vessel(mesh, inflow, *, porous=True, moving=True, kind=ps.NavierStokes, outlet=None, **shell):
    """The wall is as dense as the fluid, so its added mass is twenty times its own."""
    surface, material = ps.Midsurface.from_boundary(mesh, "wall"), ps.Elastic(YOUNG, POISSON, density=1)
    wall = ps.NaghdiShell(surface, THICKNESS, material, **{"bcs": [ps.Clamped("on_boundary")]} | shell)
    if porous:
        wall = ps.BiotShell(wall, ps.Pores(0.8, 1e-5, 1e-6, VISCOSITY), outer=ps.Drained())
    bcs = [ps.FlowRate("inlet", inflow), outlet or ps.Resistance("outlet", 20.0)]
    return ps.FluidShell(
        kind(mesh, VISCOSITY, bcs, density=1 if kind is ps.NavierStokes else None), wall, moving=moving
    )


def pulse(t, size=6.0):
    return fd.Constant(size) * fd.sin(np.pi * t) ** 4


def stepper_of(mesh, dt, scheme="bdf2", size=6.0, options=None, **model):
    t = fd.Constant(0.0)
    return ps.TimeStepper(vessel(mesh, pulse(t, size), **model), dt, t, scheme=scheme, solver_parameters=options)


def volume(state):
    """Inside the wall, by the divergence theorem, with a field that crosses neither end."""
    surface = state.model.mesh
    x = fd.SpatialCoordinate(surface) + state.displacement
    tangents = fd.grad(x) * fd.Jacobian(surface)
    area = fd.cross(tangents[:, 0], tangents[:, 1]) / abs(fd.JacobianDeterminant(surface))
    return fd.assemble(abs(x[0] * area[0] + x[1] * area[1]) / 2 * fd.dx(degree=6))


def figures(state):
    shear = state.probe("wall_shear_stress", MIDDLE)[2]
    return np.array([state.probe("displacement", MIDDLE)[0], state.flux("outlet"), state.mean_pressure("inlet"), shear])


def differences(state, other, names=("velocity", "pressure", "displacement")):
    pairs = [(state[name].dat.data_ro, other[name].dat.data_ro) for name in names]
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs)


@pytest.mark.parametrize(
    ("scheme", "porous", "tolerance"),
    [("backward_euler", True, 2e-4), ("bdf2", True, 2e-4), ("bdf2", False, 2e-4), ("projection", True, 3e-3)],
)
@pytest.mark.slow_for("backward_euler", "False")
def test_the_volume_gained_is_the_net_inflow_less_the_seepage(mesh, scheme, porous, tolerance):
    """What is left is the square of the extrapolation's miss, so of third order, and the projection's drift."""
    stepper = stepper_of(mesh, 0.025, scheme, 12.0, porous=porous)
    rule = [0, -1, 1] if scheme == "backward_euler" else [0.5, -2, 1.5]
    volumes = [volume(stepper.state), volume(stepper.step())]
    for _ in range(20):
        volumes.append(volume(state := stepper.step()))
        inflow = -state.flux("inlet") - state.flux("outlet") + (state.seepage("inner") if porous else 0)
        assert np.dot(rule, volumes[-3:]) / 0.025 == pytest.approx(inflow, abs=12 * tolerance)
    assert volumes[-1] > 1.2 * volumes[0]


@pytest.mark.parametrize("porous", [False, True])
@pytest.mark.slow_for("False")
def test_with_no_forcing_the_energy_does_not_grow(mesh, porous):
    t = fd.Constant(0.0)
    model = vessel(mesh, fd.Constant(0.0) * t, porous=porous, outlet=ps.Resistance("outlet", 1.0))
    stepper = ps.TimeStepper(model, 0.01, t, initial_pressure=100.0)
    assert stepper.state.probe("displacement", MIDDLE)[0] > 0.2
    energies = [stepper.state.energy]
    for stepper.dt in [0.01] * 12 + [0.1] * 4:
        energies.append(stepper.step().energy)
    assert (np.diff(energies) < 0).all()


@pytest.mark.slow
def test_the_projection_has_the_forces_of_bdf2_far_from_the_shape_of_its_matrices(mesh):
    """In a fixed domain the splitting itself moves this force by 0.3."""
    whole, split = (stepper_of(mesh, 0.0125, scheme, 12.0).run(0.45) for scheme in ("bdf2", "projection"))
    assert differences(split, whole, ["wall_shear_stress"]) < 0.08
    assert split.force("wall")[2] == pytest.approx(whole.force("wall")[2], abs=0.5)
    assert split.reaction("inlet")[2] == pytest.approx(whole.reaction("inlet")[2], rel=0.015)


@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
@pytest.mark.slow
def test_the_order_in_time_is_two(mesh, scheme):
    coarse, middle, fine = (stepper_of(mesh, 0.5 / steps, scheme).run(0.5) for steps in (40, 80, 160))
    assert np.log2(differences(coarse, middle) / differences(middle, fine)) > 1.8


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"porous": False},
        {"porous": False, "prestress": 30.0, "outlet": ps.Resistance("outlet", 20.0, distal_pressure=30.0)},
    ],
)
@pytest.mark.slow_for("model1", "model2")
def test_a_small_motion_gives_the_result_of_the_fixed_domain(mesh, model):
    """The difference is of the order of the strain."""
    for size in (1e-2, 1e-4):
        moving, fixed = (stepper_of(mesh, 0.05, size=size, moving=each, **model).run(0.5) for each in (True, False))
        assert differences(moving, fixed) < 0.1 * size
        assert moving.strain_energy == pytest.approx(fixed.strain_energy, rel=0.1 * size)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_the_pressure_acts_on_the_present_surface(tmp_path, order):
    """In plane strain, E e u / (1 − ν²) = p (1 + u). The ends slide in their planes, and the flow is Poiseuille's."""
    mesh = ps.read_mesh((flat_tube if order == 1 else tube_file)(tmp_path, 0.4, 1.2))
    ends, stiffness = (
        [ps.Symmetry("on_boundary", (0, 0, 1)), ps.Foundation(stiffness=1e-3)],
        YOUNG * THICKNESS / (1 - POISSON**2),
    )
    outlet = ps.Pressure("outlet", stiffness / 2 + 40, developed=True)
    model = vessel(mesh, 1.0, porous=False, kind=ps.Stokes, outlet=outlet, bcs=ends, pressure=-40.0)
    state = ps.StaticSolver(model).solve()
    assert volume(state) == pytest.approx(np.pi * 2**2 * 1.2, rel=0.003)
    drop = state.mean_pressure("inlet") - state.mean_pressure("outlet")
    assert drop == pytest.approx(8 * VISCOSITY * 1.2 / (np.pi * 2**4), rel=0.08 if order == 1 else 0.01)
    assert state.flux("outlet") == pytest.approx(1.0, rel=1e-8)


def test_a_steady_state_is_the_end_of_a_run(mesh):
    model = vessel(mesh, fd.Constant(4.0), kind=ps.Stokes)
    steady, run = ps.StaticSolver(model).solve(), ps.TimeStepper(model, 10.0).run(60.0)
    assert differences(run, steady) < 3e-5
    assert (
        differences(ps.StaticSolver(vessel(mesh, fd.Constant(4.0), kind=ps.Stokes, moving=False)).solve(), steady) > 0.1
    )


@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
@pytest.mark.slow_for("bdf2")
def test_a_solute_stays_uniform_and_is_conserved(mesh, scheme):
    t, fed = fd.Constant(0.0), [ps.Concentration("inlet", 1.0), ps.Concentration("outer", 1.0)]
    flow = vessel(mesh, pulse(t, 12.0))
    uniform = ps.Solute(flow, 0.05, 0.01, bcs=fed, initial={"inner": 1.0, "wall": 1.0})
    state = ps.TimeStepper(uniform, 0.05, t, scheme=scheme).run(0.5)
    assert np.abs(state.concentration.dat.data_ro - 1).max() < 1e-10
    stepper = ps.TimeStepper(ps.Solute(flow, 0.05, 0.01, bcs=fed, name="dye"), 0.05, t.assign(0), scheme=scheme)
    assert state.solute_amount("inner") - stepper.model.medium.currents[""].volumes.sum() == pytest.approx(
        volume(state) - volume(stepper.state), rel=0.01
    )
    state = stepper.run(0.4)
    amounts = [state.solute_amount(species="dye")]
    amounts += [(state := stepper.step()).solute_amount(species="dye") for _ in range(2)]
    leaving = state.solute_flux(["inlet", "outlet"], species="dye") + state.solute_seepage("outer", species="dye")
    misses = [np.dot(rule, amounts) / 0.05 + leaving for rule in ([0, -1, 1], [0.5, -2, 1.5])]
    # A step that would leave the bounds is backward Euler's.
    assert min(np.abs(misses)) < 1e-8 * abs(leaving)


@pytest.mark.parametrize("preset", ["direct", "iterative", "uzawa"])
@pytest.mark.slow
def test_the_presets_keep_their_set_up(mesh, preset):
    runs = []
    for moving in (False, True):
        stepper = stepper_of(mesh, 0.0125, options=preset, moving=moving)
        runs.append((sum(stepper.step().iterations for _ in range(40)), stepper.setups))
    assert runs[1][0] < 1.5 * runs[0][0] and runs[1][1] <= 5
    assert differences(stepper.state, stepper_of(mesh, 0.0125).run(0.5)) < 1e-5


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2", "projection"])
@pytest.mark.slow_for("euler", "bdf2")
def test_a_resumed_run_equals_an_unbroken_one(mesh, tmp_path, scheme):
    def start():
        t = fd.Constant(0.0)
        model = ps.Solute(vessel(mesh, pulse(t, 12.0)), 0.05, 0.01, bcs=[ps.Concentration("inlet", 1.0), ps.Filtrate()])
        return ps.TimeStepper(model, 0.025, t, scheme=scheme)

    unbroken, resumed = start(), start()
    saved = unbroken.run(0.4)
    ps.save_checkpoint(unbroken, tmp_path / "saved.h5")
    ps.load_checkpoint(resumed, tmp_path / "saved.h5")
    assert [resumed.state.energy, *figures(resumed.state)] == pytest.approx([saved.energy, *figures(saved)], rel=1e-11)
    names = "velocity", "pressure", "displacement", "mesh_displacement", "concentration"
    assert differences(resumed.run(0.6), unbroken.run(0.6), names) < 1e-8
    with pytest.raises(ValueError, match="another mesh or model"):
        ps.load_checkpoint(stepper_of(mesh, 0.025, moving=False), tmp_path / "saved.h5")


@pytest.mark.slow
@pytest.mark.parallel([2, 3])
def test_ranks_agree(path):
    def results(comm):
        mesh = ps.read_mesh(path, comm=comm)
        options = {"preset": "direct", "ksp_rtol": 1e-9, "mass_ksp_rtol": 1e-9}
        steppers = stepper_of(mesh, 0.05, size=40.0), stepper_of(mesh, 0.05, "projection", 40.0, options)
        return np.array([figures(stepper.run(0.25)) for stepper in steppers])

    assert results(fd.COMM_WORLD) == pytest.approx(results(fd.COMM_SELF), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["bdf2", "projection"])
def test_a_nonlinear_wall_keeps_the_volume_and_resumes(mesh, tmp_path, scheme):
    unbroken, resumed = (stepper_of(mesh, 0.025, scheme, 24.0, nonlinear=True) for _ in range(2))
    volumes = [volume(unbroken.run(0.4 + 0.025 * step)) for step in range(3)]
    state = unbroken.state
    inflow = -state.flux("inlet") - state.flux("outlet") + state.seepage("inner")
    assert np.dot([0.5, -2, 1.5], volumes) / 0.025 == pytest.approx(inflow, rel=2e-3)
    ps.save_checkpoint(unbroken, tmp_path / "saved.h5")
    ps.load_checkpoint(resumed, tmp_path / "saved.h5")
    assert differences(resumed.run(0.6), unbroken.run(0.6)) < 1e-6


@pytest.mark.slow
def test_a_small_motion_of_a_nonlinear_wall_gives_the_result_of_the_fixed_domain(mesh):
    moving, fixed = (stepper_of(mesh, 0.05, size=1e-3, moving=each, nonlinear=True).run(0.5) for each in (True, False))
    assert differences(moving, fixed) < 1e-4


@pytest.mark.slow
def test_a_rubber_tube_inflates_as_its_energy_says(tmp_path):
    """In plane strain p R/(μ e) = 1 − λ⁻⁴, for a steady solve and for the start of a run alike."""
    mesh, stretch = ps.read_mesh(tube_file(tmp_path, 0.5, 1.0)), 1.4
    ends, pressure = [ps.Symmetry("on_boundary", (0, 0, 1)), ps.Foundation(stiffness=1e-2)], 20 * (1 - stretch**-4)
    shell = ps.NaghdiShell(ps.Midsurface.from_boundary(mesh, "wall"), 0.02, ps.NeoHookean(1e3), bcs=ends)
    model = ps.FluidShell(ps.Stokes(mesh, 1, [ps.Pressure(["inlet", "outlet"], pressure)]), shell, moving=True)
    for state in (ps.StaticSolver(model).solve(), ps.TimeStepper(model, 1, initial_pressure=pressure).state):
        assert volume(state) == pytest.approx(np.pi * stretch**2, rel=0.005)
        assert state.mean("mesh_displacement") == pytest.approx([0, 0, 0], abs=0.05)


@pytest.mark.slow
def test_a_case_takes_it(tmp_path, path):
    wall = {
        "face": "wall",
        "thickness": "5 cm",
        "material": {"young": "10 kPa", "poisson": POISSON, "density": "1 kg/m^3"},
    }
    wall |= {"supports": [{"edge": "on_boundary", "kind": "clamped"}], "moving": True}
    fluid = {"viscosity": f"{VISCOSITY} Pa s", "inlets": [{"face": "inlet", "flow": "4 m^3/s"}]}
    fluid["outlets"] = [{"face": "outlet", "resistance": "20 Pa s/m^3"}]
    time = {"step": "0.05 s", "until": "0.3 s", "scheme": "bdf2"}
    ps.Case(mesh={"file": path, "units": "m"}, fluid=fluid, wall=wall, time=time).run(tmp_path)
    assert np.hypot(*points_of(tmp_path / "fluid.pvd")[:, :2].T).max() > 1.05
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert float(re.search(r"<th>Volume:[^<]*</th><td>([^<%]+)", page)[1]) < 0.1


def test_the_warning_of_a_fixed_domain_points_to_a_moving_one(mesh):
    with pytest.warns(ps.LinearRangeWarning, match="moving=True"):
        ps.StaticSolver(vessel(mesh, fd.Constant(4.0), kind=ps.Stokes, moving=False)).solve()


def points_of(index):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(max(index.with_suffix("").glob("*.vtu"))))
    reader.Update()
    return vtk_to_numpy(reader.GetOutput().GetPoints().GetData())


def test_files_and_pictures_have_the_present_shape(mesh, tmp_path):
    from firedrake_poroshell.plotting import plot_shell, plot_vessel

    given = mesh.coordinates.dat.data_ro.copy()
    state = ps.Job(stepper_of(mesh, 0.1, size=12.0), tmp_path, progress=False).run(0.5)
    nodes = fd.Function(state.displacement.function_space()).interpolate(state.model.surface.x + state.displacement)
    radius = np.hypot(*nodes.dat.data_ro[:, :2].T).max()
    assert radius > 1.1
    for series in ("fluid", "wall"):
        assert np.hypot(*points_of(tmp_path / f"{series}.pvd")[:, :2].T).max() == pytest.approx(radius, rel=0.01)
    assert plot_shell(state).get_xlim()[1] > 1.08
    plot_vessel(state, tmp_path / "vessel.png")
    assert np.array_equal(mesh.coordinates.dat.data_ro, given)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2.0, 0.2])
def test_prism_layers_stay_sound(tmp_path, scale):
    """The middle of the tube doubles, or shrinks to a fifth, between ends that stay as they are."""
    mesh = ps.read_mesh(layered_tube(tmp_path, 0.4))
    x, y, z = fd.SpatialCoordinate(mesh)
    motion = (scale - 1) * fd.sin(np.pi * z / 4) ** 2 * fd.as_vector([x, y, 0])
    bcs = [ps.NoSlip(1), ps.Pressure(lambda x, y, z: z < 1e-9, 1), ps.Pressure(lambda x, y, z: z > 4 - 1e-9, 0)]
    state = ps.StaticSolver(ps.Stokes(mesh, 1.0, bcs, motion=motion)).solve()
    shares = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.det(fd.Identity(3) + fd.grad(state.mesh_displacement))
    )
    assert shares.dat.data_ro.min() > 0.5 * min(scale, 1) ** 2


def test_refusals(mesh):
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shell = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(YOUNG, POISSON), bcs=[ps.Clamped("on_boundary")])
    ends = [ps.Pressure("inlet", 1), ps.Pressure("outlet", 0)]
    with pytest.raises(ValueError, match="motion can only meet"):
        ps.FluidShell(ps.Stokes(mesh, 1, ends, motion=(0, 0, 0)), shell)
    with pytest.raises(ValueError, match="takes no dang_interface"):
        ps.StokesBiotShell(
            ps.Stokes(mesh, 1, ends), ps.BiotShell(shell, ps.Pores(1, 1, 1, 1)), dang_interface=True, moving=True
        )
    with pytest.raises(ValueError, match="takes no obstacles"):
        ps.TimeStepper(
            ps.FluidShell(ps.Stokes(mesh, 1, ends), shell, moving=True), 1, obstacles=ps.Plane((0, -2, 0), (0, 1, 0))
        )
    with pytest.raises(ValueError, match="sealed fluid whose domain moves"):
        ps.StaticSolver(ps.FluidShell(ps.Stokes(mesh, 1, [ps.NoSlip("rest")]), shell, moving=True)).solve()
    loose = ps.NaghdiShell(surface, THICKNESS, ps.Elastic(YOUNG, POISSON))
    with pytest.raises(ValueError, match="which a moving domain cannot leave open"):
        ps.StaticSolver(ps.FluidShell(ps.Stokes(mesh, 1, ends), loose, moving=True)).solve()
    model = ps.FluidShell(fluid := ps.Stokes(mesh, 1, ends), shell, moving=True)
    with pytest.raises(ValueError, match="Modes are found on a fixed domain"):
        ps.buckling_modes(model, 1)
    with pytest.raises(ValueError, match="moving domain does not grow in proportion"):
        ps.StaticSolver(model).follow_path()
    fluid.loads["velocity"] += fluid.test["velocity"][0] * fluid.dx
    with pytest.raises(ValueError, match="holds a copy"):
        ps.StaticSolver(model)
