"""Gradients through `StaticSolver`, for each kind of control and of result."""

import firedrake as fd
import pytest
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from taylor import check_gradients, taping
from tubes import flat_tube

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_poroshell.PoroshellWarning")


def plate():
    return ps.Midsurface.from_chart(fd.UnitSquareMesh(4, 4), lambda x, y: (x, y, 0 * x))


@pytest.mark.parallel([1, 3])
def test_a_plate_sags_with_the_inverse_cube_of_its_thickness():
    surface = plate()
    e = fd.Function(fd.FunctionSpace(surface.mesh, "DG", 0)).assign(0.01)
    shell = ps.KoiterShell(surface, e, ps.Elastic(1e7, 0.3), pressure=1e-2, bcs=[ps.SimplySupported("on_boundary")])
    with taping() as tape:
        sag = fd.assemble(ps.StaticSolver(shell).solve().displacement[2] * shell.dx)
    reduced = ReducedFunctional(sag, Control(e), tape=tape)
    assert e.comm.allreduce(reduced.derivative().dat.data_ro.sum()) == pytest.approx(-3 * sag / 0.01, rel=1e-8)
    assert reduced(fd.Function(e.function_space()).assign(0.02)) == pytest.approx(sag / 8, rel=1e-8)
    assert taylor_test(reduced, e, fd.Function(e.function_space()).assign(0.01)) > 1.9
    assert (e.dat.data_ro == 0.01).all()


def vessel(c, mesh, surface, is_porous=True, kind=ps.Stokes, **fluid):
    wall = surface.mesh
    bcs = [
        ps.FlowRate("inlet", c("inflow", 0.3, mesh)),
        ps.Windkessel("outlet", c("proximal", 2, mesh), 0.01, c("distal", 9, wall), distal_pressure=c("far", 2, mesh)),
    ]
    fluid = kind(mesh, c("viscosity", 0.35, mesh, "CG"), bcs, **fluid)
    material = ps.Elastic(c("young", 1e4, wall, "DG"), c("poisson", 0.3, mesh))
    bcs, thickness = [ps.Clamped("on_boundary")], c("thickness", 0.05, mesh, "CG")
    shell = ps.NaghdiShell(surface, thickness, material, bcs=bcs, prestress=c("prestress", 3, wall))
    if not is_porous:
        return ps.FluidShell(fluid, shell)
    pores = ps.Pores(c("biot", 0.8, wall), 1e-3, c("permeability", 1e-5, wall, "CG"), 0.035)
    return ps.FluidShell(
        fluid, ps.BiotShell(shell, pores, outer=ps.Drained(c("outside", 1, wall))), c("slip", 0.2, wall)
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
@pytest.mark.parametrize("case", ["porous", "dry", "convection"])
def test_a_vessel(shared_folder, case):
    mesh = ps.read_mesh(flat_tube(shared_folder, 0.9, 2))
    surface = ps.Midsurface.from_boundary(mesh, "wall")

    def run(c):
        fluid = {"kind": ps.NavierStokes, "density": c("density", 20, mesh)} if case == "convection" else {}
        state = ps.StaticSolver(vessel(c, mesh, surface, case != "dry", **fluid)).solve()
        swelling, shear = state.probe("displacement", (1, 0, 1))[0], state.wall_shear_stress
        total = 100 * swelling + state.mean_pressure("inlet") + state.flux("outlet") ** 2 + state.force("wall")[2]
        return total + fd.assemble(fd.inner(shear, shear) * fd.dx) + state.mean("von_mises") / 100

    check_gradients(run)


RESULTS = {
    "a probe": lambda s: s.probe("displacement", (0.5, 0.5)) @ (1, 2, 3),
    "a probe of a stress": lambda s: s.probe("bending_moment", (0.3, 0.6))[0, 1],
    "a mean over a part": lambda s: s.mean("displacement", lambda x, y, z: x < 0.6)[2],
    "a derived field": lambda s: fd.assemble(s.membrane_force[0, 0] ** 2 * fd.dx),
    "the energies": lambda s: s.energy + 2 * s.strain_energy,
    "reactions": lambda s: s.reaction(1)[0] + s.reaction_moment(1, about=(0.1, 0.2, 0.3))[1],
    "all the unknowns": lambda s: fd.assemble(fd.split(s.solution)[0][2] ** 2 * fd.dx),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("result", RESULTS)
@pytest.mark.slow
def test_the_results_of_a_shell(result):
    surface = ps.Midsurface.from_chart(plane := fd.UnitSquareMesh(2, 2), lambda x, y: (x, y, x * y / 4))

    def run(c):
        bcs = [
            ps.Clamped(1, displacement=c("support", 1e-3, plane) * fd.Constant((0, 1, 1))),
            ps.SimplySupported(2),
            ps.PointForce((0.6, 0.7), (0, 0, c("force", 0.5, plane))),
        ]
        material = ps.Elastic(c("young", 1e4, surface.mesh), 0.3)
        shell = ps.NaghdiShell(
            surface, c("thickness", 0.1, plane, "CG"), material, pressure=c("pressure", 3, surface.mesh, "DG"), bcs=bcs
        )
        return RESULTS[result](ps.StaticSolver(shell).solve())

    check_gradients(run)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("preset", ["direct", "iterative"])
@pytest.mark.slow_for("nprocs=3")
def test_a_channel_with_convection(preset):
    mesh = fd.UnitSquareMesh(4, 4)

    def run(c):
        y = fd.SpatialCoordinate(mesh)[1]
        inflow = fd.as_vector([c("inflow", 4, mesh, "CG") * y * (1 - y), 0])
        bcs = [ps.Velocity(1, inflow), ps.Resistance(2, c("resistance", 2, mesh)), ps.NoSlip([3, 4])]
        fluid = ps.NavierStokes(mesh, c("viscosity", 0.05, mesh), bcs, density=c("density", 1, mesh))
        state, cut = ps.StaticSolver(fluid, solver_parameters=preset).solve(), ps.Section((0.4, 0.3), (1, 0), 0.2)
        return state.pressure_ratio(cut, 1) + state.flux(cut) + state.force(3)[0] + state.mean("wall_shear_stress")[0]

    check_gradients(run)


@pytest.mark.slow
def test_a_sealed_body_keeps_its_fluid():
    mesh = fd.UnitSquareMesh(3, 3)

    def run(c):
        pores = ps.Pores(c("biot", 0.8, mesh), c("storage", 1e-3, mesh, "DG"), 1e-3, 1.0)
        bcs = [ps.Clamped(3), ps.Pressure(4, c("load", 2, mesh))]
        state = ps.StaticSolver(ps.Biot(mesh, ps.Elastic(c("young", 1e3, mesh), 0.3), pores, bcs)).solve()
        return (
            state.mean("pore_pressure") + 1e3 * state.probe("displacement", (0.2, 1))[1] + state.reaction_moment(3)[2]
        )

    check_gradients(run)
