"""Fouling, in SI units."""

import firedrake as fd
import numpy as np
import pytest
from laminates import tilted_plate

import firedrake_poroshell as ps
from firedrake_poroshell import meshing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIDE, CLEAN, SPECIFIC, FEED, BAR = 1e-3, 1e9, 1e10, 2.0, 1e5
"""The clean wall's resistance is in Pa s/m, the cake's in Pa s m/kg, and the feed in kg/m³."""


def porous(surface, bcs, **drainage):
    shell = ps.NaghdiShell(surface, 5e-5, ps.Elastic(1e13, 0.3), bcs=bcs, degree=3)
    return ps.BiotShell(shell, ps.Pores(0.9, 1e-12, 5e-8 / CLEAN, 1e-3), **drainage)


def fouling(face="inner", drive=None, reflection=1.0, **cake):
    faces = dict.fromkeys(("inner", "outer"), ps.Drained()) | {face: drive or ps.Drained(BAR)}
    wall = porous(tilted_plate(2, SIDE), [ps.Clamped("on_boundary")], **faces)
    bcs = [ps.Concentration(face, FEED), ps.Cake(face, SPECIFIC, **cake)]
    return ps.Solute(wall, wall_diffusivity=1e-18, reflection=reflection, bcs=bcs)


def ruth(time, deposit=FEED):
    """The volume that has passed a unit area, and the flux."""
    whole = np.sqrt(CLEAN**2 + 2 * SPECIFIC * deposit * BAR * time)
    return (whole - CLEAN) / (SPECIFIC * deposit), BAR / whole


@pytest.mark.parametrize("face", ["inner", "outer"])
@pytest.mark.slow_for("outer")
def test_ruths_law_takes_few_factorisations(face):
    stepper = ps.TimeStepper(fouling(face, reflection=0.8, capture=0.5), 1000, scheme="bdf2")
    state, (volume, flux), name = (
        stepper.run(5e4),
        ruth(5e4, 0.4 * FEED),
        {"inner": "cake", "outer": "outer_cake"}[face],
    )
    assert -state.seepage(face) == pytest.approx(flux * SIDE**2, rel=3e-3)
    assert state.solute_amount(name) == pytest.approx(0.4 * FEED * volume * SIDE**2, rel=3e-3)
    assert state.transmembrane_pressure == pytest.approx(BAR if face == "inner" else -BAR)
    assert stepper.setups <= 8


def test_under_a_given_flux_the_pressure_rises_in_proportion():
    state = ps.TimeStepper(fouling(drive=ps.Flux(-1e-4)), 200).run(1000)
    assert state.transmembrane_pressure == pytest.approx(1e-4 * (CLEAN + SPECIFIC * FEED * 0.1), rel=1e-4)


def fibre(folder, speed, diffusivity, **cake):
    wedge = meshing.FibreWedge(np.linspace(0, 0.02, 9), 5e-4, inside=meshing.layers(0.02, 0.3), size=0.3)
    mesh, mirrors = ps.read_mesh(wedge.write(folder / "wedge.msh")), [ps.Symmetry(*p) for p in wedge.planes.items()]
    ends = [ps.FlowRate("inlet", speed * np.pi * 5e-4**2 / wedge.copies), ps.Pressure("outlet", BAR, developed=True)]
    wall = porous(
        ps.Midsurface.from_boundary(mesh, "wall"), [*mirrors, ps.Clamped(["inlet", "outlet"])], outer=ps.Drained()
    )
    flow = ps.FluidShell(ps.Stokes(mesh, 1e-3, ends + mirrors), wall)
    bcs = [ps.Concentration("inlet", FEED), ps.Cake("inner", SPECIFIC, **cake)]
    return ps.Solute(flow, diffusivity, reflection=1.0, bcs=bcs, initial={"inner": FEED})


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_shear_limits_a_cake_and_what_it_removes_is_not_lost(shared_folder):
    """Diffusion is so quick that nothing polarises. Poiseuille's shear stress is 4 Pa."""
    model, middle = fibre(shared_folder, 0.5, 1e-5, erosion=1e-5), (5e-4, 0, 0.01)
    amount = np.roots([4e-5 * SPECIFIC, 4e-5 * CLEAN, -FEED * BAR]).max()
    steady = ps.StaticSolver(model).solve()
    assert steady.probe("cake", middle) == pytest.approx(amount, rel=0.01)
    area = 2 * np.pi * 5e-4 * 0.02 / 120
    assert fd.assemble(steady.shear_on(model.flow.surface) * fd.dx) == pytest.approx(4 * area, rel=0.02)

    stepper = ps.TimeStepper(model, 3e3)
    before = stepper.run(6e3)
    ps.save_checkpoint(stepper, shared_folder / "cake.h5")
    after = stepper.step()
    gained = -3e3 * (after.solute_flux("inlet") + after.solute_flux("outlet") + after.solute_seepage("outer"))
    assert after.solute_amount() - before.solute_amount() == pytest.approx(gained, rel=1e-4)
    resumed = ps.TimeStepper(fibre(shared_folder, 0.5, 1e-5, erosion=1e-5), 3e3)
    ps.load_checkpoint(resumed, shared_folder / "cake.h5")
    assert resumed.step().probe("cake", middle) == pytest.approx(after.probe("cake", middle), rel=1e-5)


@pytest.mark.slow
def test_a_polarised_steady_cake_is_the_end_of_a_long_run(shared_folder):
    model = fibre(shared_folder, 0.5, 1e-9, erosion=1e-3)
    steady, late = ps.StaticSolver(model).solve(), ps.TimeStepper(model, 2e4).run(4e5)
    assert steady.seepage("outer") == pytest.approx(late.seepage("outer"), rel=1e-3)


def test_a_cake_that_cannot_work_says_why():
    with pytest.raises(ValueError, match="grows for ever"):
        ps.StaticSolver(fouling())
    with pytest.raises(ValueError, match="no shear erodes"):
        fouling(erosion=1.0)
    with pytest.warns(ps.ModelWarning, match="holds nothing back"):
        ps.TimeStepper(fouling(reflection=0.0), 1).step()
    with pytest.raises(ValueError, match="not frozen"):
        ps.Solute(ps.StaticSolver(fouling().flow).solve(), 1e-9, bcs=[ps.Cake("inner", 1)])
