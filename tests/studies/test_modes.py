"""Natural frequencies and buckling loads, against closed forms and Ritz solutions."""

import firedrake as fd
import numpy as np
import pytest
from large_shells import MIRRORS, RING_STIFFNESS, quarter_tube, ring, strip

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes
from firedrake_poroshell.solvers.spectra import eigenpairs

BOTH = pytest.mark.parametrize("nonlinear", [False, True])
STEEL, DIAPHRAGMS = ps.Elastic(2.06e11, 0.3, density=7700), [ps.Diaphragm("on_boundary", (0, 0, 1))]
RING = 36 / 5 * RING_STIFFNESS / 0.01 / (2 * np.pi) ** 2
"""The square of the first frequency, at a unit density."""


def plate(**options):
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(6, 6), lambda s, t: (10 * s, 10 * t, 0 * s))
    return ps.KoiterShell(surface, 0.05, ps.Elastic(2e11, 0.3, density=8000), **options)


def cylinder(radius, length, cells=(30, 6)):
    r, height, plane = fd.Constant(radius), fd.Constant(length), fd.PeriodicRectangleMesh(*cells, 1, 1, direction="x")
    return ps.Midsurface.from_chart(
        plane, lambda s, t: (r * fd.cos(2 * fd.pi * s), r * fd.sin(2 * fd.pi * s), height * t)
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.slow_for("nprocs=3")
def test_a_plate_that_is_clamped_or_free(shared_folder):
    modes = ps.vibration_modes(plate(bcs=[ps.Clamped(1)]), 5)
    assert modes.frequencies == pytest.approx([0.41793, 1.02420, 2.56272, 3.27489, 3.72710], rel=1e-3)
    assert modes.states[0].probe("displacement", (1, 0.5)) == pytest.approx([0, 0, 1], abs=1e-3)
    # Leissa's ω a² √(ρe/D) for a free square plate.
    unit = (2e11 * 0.05**2 / (12 * 0.91 * 8000)) ** 0.5 / (200 * np.pi)
    assert ps.vibration_modes(plate(), 9).frequencies / unit == pytest.approx(
        [0] * 6 + [13.468, 19.596, 24.270], rel=2e-3
    )
    ps.write_vtk(modes.states[1], shared_folder / "mode")


def test_a_cylinder_has_each_frequency_twice():
    modes = ps.vibration_modes(ps.KoiterShell(cylinder(0.175, 0.664), 0.001, STEEL, bcs=DIAPHRAGMS), 11)
    assert modes.frequencies == pytest.approx([0, *np.repeat([224.14, 231.88, 298.92, 321.45, 397.08], 2)], rel=2e-3)


@BOTH
def test_pressure_shifts_a_tubes_frequency(nonlinear):
    """Its square falls in proportion to the pressure, to zero at the buckling load."""
    shell = ring(suction := fd.Constant(2.0), density=1, nonlinear=nonlinear)
    state = ps.StaticSolver(shell).solve()
    suction.assign(-7)
    assert ps.vibration_modes(shell, 1).frequencies ** 2 == pytest.approx([RING], rel=2e-3)
    assert ps.vibration_modes(state, 1).frequencies ** 2 == pytest.approx([RING / 3], rel=2e-3)
    scan = ring(0, density=1, nonlinear=nonlinear, prestress=6 * RING_STIFFNESS)
    assert ps.vibration_modes(scan, 1).frequencies ** 2 == pytest.approx([3 * RING], rel=2e-3)


def test_a_state_on_a_path_has_its_own_load():
    path = ps.StaticSolver(ring(1, density=1)).follow_path(4, switch_branches=False)
    state = path.states[4]
    assert ps.vibration_modes(state, 1).frequencies ** 2 == pytest.approx(
        [RING * (1 - state.load_factor / 3)], rel=2e-3
    )
    with pytest.raises(ValueError, match="unstable in this state"):
        ps.vibration_modes(path.states[-1], 1)


def test_layers_vibrate_about_their_neutral_plane():
    materials = [ps.Elastic(10, 0, density=3), ps.Elastic(1, 0, density=1)]
    shell = ps.KoiterShell(strip(10, 8), [0.01, 0.03], materials, bcs=[ps.Clamped(1)])
    neutral = (0.1 * 0.005 + 0.03 * 0.025) / 0.13
    bending = (10 * 0.01**3 + 0.03**3) / 12 + 0.1 * (0.005 - neutral) ** 2 + 0.03 * (0.025 - neutral) ** 2
    expected = 1.875104**2 * (bending / 0.06) ** 0.5 / (200 * np.pi)
    assert ps.vibration_modes(shell, 1).frequencies == pytest.approx([expected], rel=1e-3)


@pytest.mark.slow
@BOTH
def test_a_tight_wall_vibrates_undrained(nonlinear):
    def square(permeability):
        wall = ps.BiotShell(ring(0, density=1, nonlinear=nonlinear), ps.Pores(1, 0.1, permeability, 1))
        return ps.vibration_modes(wall, 1).frequencies ** 2

    shear, lame = 1 / 2.6, 0.3 / (1.3 * 0.4) + 10
    assert square(1e-14) == pytest.approx([RING * 0.91 * 4 * shear * (lame + shear) / (lame + 2 * shear)], rel=2e-3)
    assert square(1) == pytest.approx([RING], rel=2e-3)
    with pytest.warns(ps.ModelWarning, match="drains in part"):
        square(1e-7)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_cylinder_full_of_water(shared_folder):
    mesh = ps.read_mesh(vessel_meshes.write(shared_folder / "t.msh", vessel_meshes.tube(0.175, 0.664), 0.04, order=1))
    shell = ps.KoiterShell(ps.Midsurface.from_boundary(mesh, "wall"), 0.001, STEEL, bcs=DIAPHRAGMS, degree=3)
    water = ps.Stokes(mesh, 1e-3, [ps.Pressure(["inlet", "outlet"], 0)], density=1000)
    found = ps.vibration_modes(ps.FluidShell(water, shell), 13).frequencies
    assert found == pytest.approx([0, *np.repeat([89.72, 100.58, 116.80, 138.58, 194.66, 198.56], 2)], rel=0.015)


def test_a_tube_with_closed_ends_keeps_its_volume(tmp_path):
    """In plane strain the mode with n waves gains the mass ρR/n, and none is left in which the tube breathes."""
    mesh = ps.read_mesh(vessel_meshes.write(tmp_path / "t.msh", vessel_meshes.tube(1, 0.4), 0.3, order=1))
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shell = ps.NaghdiShell(surface, 0.02, ps.Elastic(1, 0.3, density=1), bcs=[ps.Symmetry("on_boundary", (0, 0, 1))])
    fluid = ps.Stokes(mesh, 1, [ps.Symmetry(["inlet", "outlet"], (0, 0, 1))], density=2)
    square = 9 * 8 * RING_STIFFNESS / (0.02 * 1.25 + 2 / 2)
    found = ps.vibration_modes(ps.FluidShell(fluid, shell), 5).frequencies
    assert 2 * np.pi * found == pytest.approx([0, 0, 0, square**0.5, square**0.5], rel=0.02)


@BOTH
def test_a_tube_buckles_sooner_if_the_pressure_follows_it(nonlinear):
    assert ps.buckling_modes(ring(1, nonlinear=nonlinear), 2).factors == pytest.approx([3, 15], rel=2e-3)
    scan = ring(1, nonlinear=nonlinear, prestress=5 * RING_STIFFNESS)
    assert ps.buckling_modes(scan, 1).factors == pytest.approx([3], rel=2e-3)
    surface = quarter_tube()
    dead = ps.NaghdiShell(
        surface, 0.01, ps.Elastic(1, 0.3), load=-RING_STIFFNESS * surface.normal, bcs=MIRRORS, nonlinear=nonlinear
    )
    assert ps.buckling_modes(dead, 1).factors == pytest.approx([4], rel=2e-3)
    with pytest.raises(ValueError, match=r"No positive factor|in only"):
        ps.buckling_modes(ring(-1, nonlinear=nonlinear), 1)


@pytest.mark.parallel([1, 2])
def test_a_column_buckles_under_a_prescribed_shortening():
    bcs = [ps.Clamped(1), ps.Clamped(2, displacement=(-1e-3, 0, 0))]
    modes = ps.buckling_modes(ps.KoiterShell(strip(10, 8), 0.1, ps.Elastic(1, 0), bcs=bcs), 1)
    assert modes.factors == pytest.approx([4 * np.pi**2 * 0.1**2 / 12 / 10 / 1e-3], rel=1e-3)
    assert modes.states[0].probe("displacement", (0.25, 0.5))[2] == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
def test_a_cylinder_on_diaphragms():
    surface = cylinder(1, 2, (36, 10))
    shell = ps.KoiterShell(surface, 0.01, ps.Elastic(1, 0.3), pressure=-1, bcs=DIAPHRAGMS)
    assert ps.buckling_modes(shell, 2).factors == pytest.approx([4.84676e-6] * 2, rel=5e-3)
    push = ps.EdgeLoad("on_boundary", force=0.01 * fd.as_vector([0, 0, 1 - surface.x[2]]))
    shell = ps.KoiterShell(surface, 0.01, ps.Elastic(1, 0.3), bcs=[*DIAPHRAGMS, push])
    assert ps.buckling_modes(shell, 1).factors == pytest.approx([5.6095e-3], rel=0.01)


def test_the_warnings_give_the_true_factor():
    with pytest.warns(ps.LinearRangeWarning, match=r"buckles at 0\.75 times the present loads"):
        ps.StaticSolver(ring(4, nonlinear=False)).solve()
    with pytest.raises(ValueError, match=r"buckles at 0\.5 times that pressure"):
        ps.StaticSolver(ring(0, nonlinear=False, prestress=-6 * RING_STIFFNESS)).solve()


def test_without_slepc_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(eigenpairs, "find_spec", lambda _: None)
    with pytest.raises(ImportError, match="--download-slepc"):
        ps.buckling_modes(ring(1), 1)
    with pytest.warns(ps.LinearRangeWarning, match=r"\)\. The model is linear"):
        ps.StaticSolver(ring(4, nonlinear=False)).solve()


def test_bad_input():
    for call, kind, words in [
        (lambda: ps.vibration_modes(ring(0), 1), ValueError, "needs a density"),
        (lambda: ps.vibration_modes(plate(), 0), ValueError, "count must be"),
        (lambda: ps.vibration_modes(plate(), 5000), ValueError, "cannot resolve"),
        (lambda: ps.buckling_modes(plate(bcs=[ps.Clamped(1)]), 1), ValueError, "no membrane force"),
        (lambda: ps.buckling_modes(ps.Membrane(fd.UnitSquareMesh(2, 2)), 1), TypeError, "a Membrane has none"),
    ]:
        with pytest.raises(kind, match=words):
            call()
