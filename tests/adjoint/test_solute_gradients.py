"""Gradients through solutes: in their own data, and in those of the flow that carries them."""

import firedrake as fd
import pytest
from taylor import check_gradients
from tubes import flat_tube, layered_tube

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_poroshell.PoroshellWarning")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", ["steady", "frozen", "bdf2", "frozen in time"])
@pytest.mark.slow_for("nprocs=3", "frozen", "bdf2")
def test_a_sharp_front_in_a_channel(case):
    """Some vertices are upwinded."""
    mesh = fd.RectangleMesh(6, 4, 2, 1)

    def run(c):
        x, y = fd.SpatialCoordinate(mesh)
        bcs = [ps.Velocity(1, (c("inflow", 4, mesh, "CG") * y * (1 - y), 0)), ps.Pressure(2, 0), ps.NoSlip([3, 4])]
        flow = ps.Stokes(mesh, c("viscosity", 1, mesh) * (1 + y) + x * y, bcs)
        flow = ps.StaticSolver(flow).solve() if "frozen" in case else flow
        bcs = [ps.Concentration(1, c("feed", 1, mesh) * fd.conditional(y < 0.4, 1, 0)), ps.Concentration(2, 0)]
        is_steady = case in ("steady", "frozen")
        start = 0 if is_steady else c("initial", 0.8, mesh, "CG") * fd.conditional(x < 0.9, 1, 0)
        model = ps.Solute(
            flow, c("diffusivity", 2e-3, mesh), bcs=bcs, source=c("source", 1e-5, mesh, "DG"), initial=start
        )
        solver = ps.StaticSolver(model) if is_steady else ps.TimeStepper(model, 0.1, scheme="bdf2")
        state = solver.solve() if is_steady else solver.run(0.4)
        assert mesh.comm.allreduce(
            (solver._transport if is_steady else solver._scheme.transport)._species[0].fluids[0].marked.sum()
        )
        return (
            state.probe("concentration", (1.3, 0.2))
            + state.solute_amount()
            + state.clearance(1, 2)
            + state.solute_flux(1)
        )

    check_gradients(run)


@pytest.mark.parallel([1, 3])
@pytest.mark.slow
@pytest.mark.parametrize("case", ["steady", "thin cells", "osmosis", "in time", "osmosis in time"])
def test_a_filtering_tube(shared_folder, case):
    is_thin = case == "thin cells"
    mesh = ps.read_mesh(layered_tube(shared_folder, 0.9) if is_thin else flat_tube(shared_folder, 0.9, 2))
    inlet, outlet = (lambda x, y, z: z < 1e-9), (lambda x, y, z: z > (4 if is_thin else 2) - 1e-9)
    surface = ps.Midsurface.from_boundary(mesh, face := 1 if is_thin else "wall")

    def run(c):
        wall, t = surface.mesh, fd.Constant(0.0)
        fluid = ps.Stokes(mesh, 0.35, [ps.Pressure(inlet, c("drive", 4, mesh) * (1 + t)), ps.Pressure(outlet, 3)])
        material = ps.Elastic(c("young", 1e4, wall) if "time" in case else 1e4, 0.3)
        shell = ps.NaghdiShell(surface, c("thickness", 0.05, wall), material, bcs=[ps.Clamped("on_boundary")])
        pores = ps.Pores(0.8, 1e-3, c("permeability", 1e-5, wall), 0.035)
        model = ps.Solute(
            ps.FluidShell(fluid, ps.BiotShell(shell, pores, outer=ps.Drained())),
            c("diffusivity", 1e-4 if is_thin else 0.02, mesh),
            c("wall diffusivity", 1e-3, wall),
            c("reflection", 0.6, wall, "CG"),
            [
                ps.Concentration(inlet, 1),
                ps.Filtrate(),
                ps.Skin("inner", c("permeance", 0.05, wall), c("skin", 0.2, wall)),
            ],
            uptake=c("uptake", 0.1, wall),
            initial=0.5,
            osmosis=c("RT", 1, wall) if "osmosis" in case else None,
            wall_layers=3,
        )
        options = {"solute_snes_rtol": 1e-12} if "osmosis" in case else None
        if "time" in case:
            state = ps.TimeStepper(model, 0.1, t, scheme="bdf2", solver_parameters=options).run(0.3)
        else:
            state = ps.StaticSolver(model, solver_parameters=options).solve()
        passed = state.solute_flux(face) + state.solute_seepage("outer") + state.solute_flux(outlet) / 10
        return (
            state.sieving_coefficient(inlet) + passed + state.mean("wall_concentration") + state.solute_amount("wall")
        )

    check_gradients(run)
