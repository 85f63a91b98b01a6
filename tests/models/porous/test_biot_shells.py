"""Poroelastic shells on their own, against three-dimensional Biot and closed forms."""

import firedrake as fd
import gmsh
import numpy as np
import pytest

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes

SOLID = ps.Elastic(1e3, 0.25)
CREEP = {
    "plane_stress": [2.523, 2.809, 3.131, 3.328, 3.577, 3.615],
    "fixed_thickness": [0.428, 1.047, 2.295, 3.040, 3.595, 3.615],
}


def plate(cells=3, comm=fd.COMM_WORLD):
    return ps.Midsurface.from_chart(fd.UnitSquareMesh(cells, cells, comm=comm), lambda x, y: (x, y, 0))


def creep(closure, shell_type=ps.NaghdiShell, comm=fd.COMM_WORLD, cells=8, **options):
    surface = plate(cells, comm)
    load = fd.sin(fd.pi * surface.x[0]) * fd.sin(fd.pi * surface.x[1])
    shell = shell_type(
        surface, 0.02, ps.Elastic(1e6, 0.25), pressure=load, bcs=[ps.SimplySupported("on_boundary", hard=True)]
    )
    drained = dict.fromkeys(("inner", "outer", "edges"), ps.Drained())
    stepper = ps.TimeStepper(
        ps.BiotShell(shell, ps.Pores(0.9, 1e-7, 1e-10, 1), closure=closure, **drained, **options), 1, scheme="bdf2"
    )
    deflections = []
    for until, dt in [(1e-9, 1e-9), (0.01, 2.5e-4), (0.05, 2e-3), (0.1, 5e-3), (0.3, 1e-2), (1e3, 1e3)]:
        stepper.dt = dt
        deflections.append(1000 * stepper.run(until).probe("displacement", (0.5, 0.5))[2])
    return deflections


@pytest.mark.parametrize("closure", CREEP)
@pytest.mark.slow_for("fixed_thickness")
def test_creep_of_a_plate(closure):
    assert creep(closure) == pytest.approx(CREEP[closure], rel=5e-3)


@pytest.mark.slow
def test_creep_of_a_koiter_plate():
    assert creep("plane_stress", ps.KoiterShell) == pytest.approx(CREEP["plane_stress"], rel=5e-3)


@pytest.mark.parallel(2)
@pytest.mark.slow
def test_creep_on_two_ranks():
    assert creep("plane_stress", cells=3) == pytest.approx(creep("plane_stress", comm=fd.COMM_SELF, cells=3), rel=1e-8)


@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("bdf2", 2)])
@pytest.mark.parametrize("is_uneven", [False, True])
def test_order_in_time_on_a_free_plate_that_swells_as_a_solid_does(scheme, order, is_uneven):
    t, errors = fd.Constant(0), []
    model = ps.BiotShell(ps.NaghdiShell(plate(), 0.1, SOLID), ps.Pores(0.8, 0, 1, 1), source=fd.cos(t))
    bulk_modulus = 1e3 / (3 * (1 - 2 * 0.25))
    for steps in (16, 32):
        stepper = ps.TimeStepper(model, 1, t.assign(0), scheme=scheme)
        for step in range(steps):
            stepper.dt = (1 + is_uneven * (-1) ** step / 3) / steps
            stepper.step()
        errors.append(abs(stepper.state.probe("pore_pressure", (0.3, 0.3)) * 0.8**2 / bulk_modulus - np.sin(1)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def steady(pores, thickness=0.1, surface=None, **drainage):
    shell = ps.NaghdiShell(surface or plate(), thickness, SOLID, bcs=[ps.Clamped("on_boundary")])
    return ps.StaticSolver(ps.BiotShell(shell, pores, **drainage)).solve()


def test_flux_and_leaky_faces():
    pores = ps.Pores(0.8, 0, 7.0, 2.0, normal_permeability=0.5)
    for inner, outer in (("inner", "outer"), ("outer", "inner")):
        state = steady(pores, **{inner: ps.Flux(-3), outer: ps.Leaky(4, pressure=1)})
        assert (state.seepage(inner), state.flux(outer)) == pytest.approx((-3, 3))
        assert state.probe(f"{outer}_pore_pressure", (0.4, 0.5)) == pytest.approx(1 + 3 / 4)
        assert state.probe(f"{inner}_pore_pressure", (0.4, 0.5)) == pytest.approx(1 + 3 / 4 + 3 * 0.1 * 2 / 0.5)


def test_flux_and_leaky_edges():
    state = steady(ps.Pores(0.8, 0, 7.0, 2.0, normal_permeability=0.5), edges={1: ps.Flux(-3), 2: ps.Leaky(4, 1)})
    assert [state.seepage(edge) for edge in (1, 2, 3)] == pytest.approx([-0.3, 0.3, 0])
    assert state.probe("pore_pressure", (0.4, 0.5)) == pytest.approx(1 + 3 / 4 + 3 * 0.6 * 2 / 7)
    assert state.probe("darcy_flux", (0.4, 0.5)) == pytest.approx([3, 0, 0], abs=1e-10)


def test_thickness_and_permeability_vary_along_the_wall():
    surface = plate(6)
    s = 1 + surface.x[0]
    state = steady(ps.Pores(0.8, 0, 3 * s, 1), 0.1 * s, surface, edges={1: ps.Drained(2), 2: ps.Drained()})
    assert state.seepage(2) == pytest.approx(2 * 0.3 / (1 - 1 / 2), rel=1e-4)


def test_an_initial_pressure_is_in_equilibrium_and_a_sealed_plate_keeps_it():
    model = ps.BiotShell(ps.NaghdiShell(plate(), 0.1, SOLID), ps.Pores(0.8, 1e-3, 1, 1))
    stepper = ps.TimeStepper(model, 0.5, initial_pressure=5)
    for state in (stepper.state, stepper.run(1)):
        assert state.probe("displacement", (1, 0.5)) == pytest.approx([0.5 * 0.8 * 5 * 0.5 / 1e3, 0, 0], abs=1e-12)
        assert state.probe("pore_pressure", (0.2, 0.7)) == pytest.approx(5)


def test_a_sealed_shell_has_no_steady_state_under_injection():
    with pytest.raises(ValueError, match="enclosed"):
        steady(ps.Pores(0.8, 0, 1, 1), inner=ps.Flux(-1))


@pytest.mark.parametrize(
    "degree", [3, pytest.param(1, marks=pytest.mark.slow), pytest.param(7, marks=pytest.mark.slow)]
)
def test_each_flux_mode_feeds_only_its_own_pressure_mode(degree):
    """GCC 12 gets this block wrong if it may use AVX-512."""
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(1, 1), lambda x, y: (x, y, x * y), degree=2)
    model = ps.BiotShell(ps.NaghdiShell(surface, 0.1, SOLID, degree=2), ps.Pores(1, 0, 1, 1), thickness_degree=degree)
    block = fd.assemble(model.damping["pore_pressure_modes", "tangential_flux_modes"], mat_type="aij").petscmat[:, :]
    first_mode = block[:: degree + 1, :: degree + 1]
    assert np.count_nonzero(first_mode.round(9)) == 6
    assert block == pytest.approx(np.kron(first_mode, np.diag(1 / (2 * np.arange(degree + 1) + 1))), abs=1e-12)


def test_edges_may_have_the_names_of_faces(tmp_path):
    """A ring-shaped filter, through which fluid seeps from rim to rim."""
    with vessel_meshes.gmsh_model() as occ:
        occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
        occ.synchronize()
        for _, rim in gmsh.model.getEntities(1):
            gmsh.model.addPhysicalGroup(1, [rim], name="inner" if occ.getMass(1, rim) < 7 else "outer")
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)])
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "ring.msh"))
    shell = ps.NaghdiShell(
        ps.Midsurface.from_mesh(ps.read_mesh(tmp_path / "ring.msh")), 0.05, SOLID, bcs=[ps.Clamped("outer")]
    )
    pores, edges = ps.Pores(0.8, 1e-5, 1, 1), {"inner": ps.Drained(1), "outer": ps.Drained(0)}
    state, flow = ps.StaticSolver(ps.BiotShell(shell, pores, edges=edges)).solve(), 2 * np.pi * 0.05 / np.log(2)
    assert [state.seepage("inner"), state.flux("outer")] == pytest.approx([-flow, flow], rel=0.02)

    state = ps.StaticSolver(ps.BiotShell(shell, pores, outer=ps.Leaky(0.1), edges=edges)).solve()
    with pytest.warns(UserWarning, match="both a face of the shell and an edge"):
        through_face = state.seepage("outer")
    assert through_face > 0.1 * flow
    assert through_face + state.seepage(["outer"]) == pytest.approx(-state.seepage("inner"), rel=1e-8)
