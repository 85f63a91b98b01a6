"""Gradients through shells at large deformation."""

import firedrake as fd
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from large_shells import RING_STIFFNESS
from taylor import Controls, check_gradients, taping
from tubes import flat_tube

import firedrake_poroshell as ps

pytestmark = [pytest.mark.filterwarnings("ignore::firedrake_poroshell.PoroshellWarning"), pytest.mark.slow]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", ["dry", "prestressed", "porous", "porous in time"])
def test_an_inflated_cap(case):
    surface = ps.Midsurface.from_chart(
        plane := fd.UnitSquareMesh(2, 2), lambda x, y: (x, y, x * (1 - x) + y * (1 - y)), degree=2
    )

    def run(c):
        t, mesh = fd.Constant(0.0), surface.mesh
        bulk = {"bulk_modulus": c("bulk", 3e3, mesh)} if "porous" in case else {}
        layers = [ps.NeoHookean(c("shear", 1e3, mesh, "DG"), **bulk), ps.MooneyRivlin(c("c1", 800, plane), 100, **bulk)]
        model = ps.NaghdiShell(
            surface,
            [c("thickness", 0.03, plane, "CG"), 0.02],
            layers,
            pressure=c("pressure", 60, mesh) * (1 + t),
            bcs=[ps.Clamped("on_boundary")],
            degree=2,
            prestress=None if case == "dry" else c("prestress", 30, mesh),
        )
        if "porous" in case:
            pores = ps.Pores(c("biot", 0.8, mesh), 1e-4, c("permeability", 1e-6, mesh), 1.0)
            model = ps.BiotShell(
                model, pores, inner=ps.Drained(c("inside", 40, mesh) * (1 + 3 * t)), outer=ps.Drained()
            )
        if "time" in case:
            state = ps.TimeStepper(model, 0.1, t, scheme="bdf2", solver_parameters={"snes_stol": 1e-12}).run(0.3)
        else:
            state = ps.StaticSolver(model).solve()
        total = 10 * state.probe("displacement", (0.4, 0.5))[2] + state.strain_energy + state.reaction(1)[0] / 10
        return total + (1e2 * state.seepage("outer") if "porous" in case else 0)

    check_gradients(run)


def vessel(c, mesh, surface, t):
    outlet, wall = ps.Windkessel("outlet", c("proximal", 100, mesh), 0.001, 200), surface.mesh
    fluid = ps.NavierStokes(mesh, 0.35, [ps.FlowRate("inlet", c("inflow", 0.3, mesh) * (1 + t)), outlet], density=1.0)
    tissue = ps.HolzapfelGasserOgden(c("shear", 3e3, wall), c("k1", 5e3, wall), 5, 40, axis=(0, 0, 1), density=1)
    bcs = [ps.Clamped("on_boundary")]
    return ps.FluidShell(fluid, ps.NaghdiShell(surface, c("thickness", 0.1, wall), tissue, bcs=bcs, prestress=30))


def test_an_iterative_solver_gives_the_direct_ones_gradient(shared_folder):
    """Newton's corrections are solved loosely, but their transpose must not be."""
    mesh, c = ps.read_mesh(flat_tube(shared_folder, 0.9, 2)), Controls()
    surface = ps.Midsurface.from_boundary(mesh, "wall")

    def slopes(preset):
        with taping() as tape:
            model = vessel(c, mesh, surface, t := fd.Constant(0.0))
            stepper = ps.TimeStepper(model, 0.02, t, scheme="bdf2", initial_pressure=60, solver_parameters=preset)
            swelling = stepper.run(0.04).probe("displacement", (1, 0, 1))[0]
        gradients = ReducedFunctional(swelling, [*map(Control, c.values())], tape=tape).derivative()
        return [gradient.dat.data_ro.item() for gradient in gradients]

    assert slopes("iterative") == pytest.approx(slopes({"ksp_type": "preonly", "pc_type": "lu"}), rel=1e-5)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("scheme", ["steady", "bdf2", "projection"])
def test_a_vessel(shared_folder, scheme):
    mesh = ps.read_mesh(flat_tube(shared_folder, 0.9, 2))
    surface = ps.Midsurface.from_boundary(mesh, "wall")

    def run(c):
        model = vessel(c, mesh, surface, t := fd.Constant(0.0))
        if scheme == "steady":
            state = ps.StaticSolver(model).solve()
        else:
            exact = {"snes_stol": 1e-12, "ksp_type": "preonly", "pc_type": "lu"}
            exact = (
                exact if scheme == "bdf2" else {f"{solver}ksp_rtol": 1e-9 for solver in ("", "mass_", "rotational_")}
            )
            stepper = ps.TimeStepper(model, 0.02, t, scheme=scheme, initial_pressure=60, solver_parameters=exact)
            if scheme == "projection":
                stepper._scheme.solve_exactly()
            state = stepper.run(0.06)
        return (
            100 * state.probe("displacement", (1, 0, 1))[0]
            + state.mean_pressure("inlet") / 10
            + state.reaction("inlet")[2]
        )

    check_gradients(run)


def test_a_tube_that_may_buckle_into_any_attitude_gives_no_wrong_gradient():
    plane = fd.PeriodicRectangleMesh(24, 1, 1, 1, direction="x")
    surface = ps.Midsurface.from_chart(plane, lambda s, t: (fd.cos(2 * fd.pi * s), fd.sin(2 * fd.pi * s), 0.3 * t))
    load, bcs = Controls()("load", 4, plane), [ps.Symmetry("on_boundary", (0, 0, 1))]
    shell = ps.KoiterShell(surface, 0.01, ps.Elastic(1, 0.3), pressure=-load * RING_STIFFNESS, nonlinear=True, bcs=bcs)
    with taping() as tape:
        energy = ps.StaticSolver(shell).solve().strain_energy
    with pytest.raises(NotImplementedError, match="any attitude"):
        ReducedFunctional(energy, Control(load), tape=tape).derivative()
