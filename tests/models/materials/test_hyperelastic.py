"""Hyperelastic shells against membranes whose equilibrium is a root of one or two equations."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from large_shells import AORTA, ILIAC, MIRRORS, quarter_tube, strip, swelling
from scipy.optimize import brentq, fsolve

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import sample_vessel
from firedrake_poroshell.models.materials.directions import vessel_axis


def inflated(material, pressure, thickness=0.01, radius=1.0, **options):
    options = {"bcs": MIRRORS} | options
    return ps.StaticSolver(
        ps.NaghdiShell(quarter_tube(radius, 1), thickness, material, pressure=pressure, **options)
    ).solve()


def slope(function, x):
    return (function(x + 1e-6) - function(x - 1e-6)) / 2e-6


def gent(C):
    return -fd.Constant(5) / 2 * fd.ln(1 - (fd.tr(C) - 3) / 5)


@pytest.mark.parametrize(
    ("material", "energy"),
    [
        (lambda: ps.NeoHookean(1), lambda first: (first - 3) / 2),
        (lambda: ps.MooneyRivlin(0.3, 0.25), lambda first: 0.55 * (first - 3)),
        (lambda: ps.StrainEnergy(gent), lambda first: -2.5 * np.log(1 - (first - 3) / 5)),
    ],
    ids=["neo-Hookean", "Mooney-Rivlin", "Gent"],
)
def test_a_tube_swells_as_its_energy_says_and_has_cauchys_stress(material, energy):
    """At fixed length the first two invariants are equal."""
    stretch = brentq(lambda x: slope(lambda y: energy(y**2 + 1 + y**-2), x) - 0.8 * x, 1, 2)
    state = inflated(material(), 0.008)
    assert 1 + swelling(state) == pytest.approx(stretch, rel=2e-4)
    assert state.probe("deformed_thickness", (0, 0.5)) == pytest.approx(0.01 / stretch, rel=1e-3)
    assert state.probe("membrane_force", (0, 0.5))[1, 1] == pytest.approx(0.008 * stretch, rel=2e-3)
    stresses = [state.probe(f"{face}_stress", (0, 0.5))[1, 1] for face in ("inner", "outer")]
    assert np.mean(stresses) == pytest.approx(0.8 * stretch**2, rel=2e-3)


@pytest.mark.parametrize(("c2", "bulk"), [(0.2, None), (0.2, 3.0)])
def test_a_strip_in_tension(c2, bulk):
    def energy(stretches):
        squares, volume = stretches**2, stretches.prod()
        first, second = squares.sum() * volume ** (-2 / 3), (volume**2 / squares).sum() * volume ** (-4 / 3)
        return 0.3 * (first - 3) + c2 * (second - 3) + (bulk or 0) / 4 * (volume**2 - 1 - 2 * np.log(volume))

    def at(length, width):
        return energy(np.array([length, *[width if bulk else length**-0.5] * 2]))

    def forces(x):
        return slope(lambda y: at(y, x[1]), x[0]) - 1, slope(lambda y: at(x[0], y), x[1]) if bulk else x[1] - x[
            0
        ] ** -0.5

    bcs = [ps.Symmetry(1, (1, 0, 0)), ps.Symmetry(3, (0, 1, 0)), ps.EdgeLoad(2, force=(0.01, 0, 0))]
    state = ps.StaticSolver(
        ps.NaghdiShell(strip(1, 2), 0.01, ps.MooneyRivlin(0.3, c2, bulk_modulus=bulk), bcs=bcs)
    ).solve()
    length, width = fsolve(forces, [1.3, 0.9], xtol=1e-9)
    assert 1 + state.probe("displacement", (1, 1))[:2] == pytest.approx([length, width], rel=1e-7)
    assert state.probe("deformed_thickness", (0.5, 0.5)) == pytest.approx(0.01 * width, rel=1e-7)
    assert state.probe("von_mises", (0.5, 0.5)) == pytest.approx(width**-2, rel=1e-6)


def test_orthotropic_and_elastic_sheets_become_st_venant_and_kirchhoffs():
    stretch = brentq(lambda x: 2 * x * (x**2 - 1) / 2 - 0.3, 1, 2)
    bcs = [ps.Symmetry(1, (1, 0, 0)), ps.Symmetry(3, (0, 1, 0)), ps.EdgeLoad(2, force=(0.003, 0, 0))]
    for material in (ps.Elastic(2, 0.2), ps.Orthotropic((5, 2), (0.5, 0.2, 0.2), 1, (0, 1, 0))):
        state = ps.StaticSolver(ps.NaghdiShell(strip(1, 2), 0.01, material, bcs=bcs, nonlinear=True)).solve()
        width = (1 - 0.2 * (stretch**2 - 1)) ** 0.5
        assert 1 + state.probe("displacement", (1, 1))[:2] == pytest.approx([stretch, width], rel=1e-8)
        assert state.probe("deformed_thickness", (0.5, 0.5)) == pytest.approx(0.01 * width, rel=1e-8)


def test_a_small_load_gives_the_linear_shell_with_shear_and_layers():
    def deflection(materials):
        bcs = [ps.Clamped(1), ps.EdgeLoad(2, force=(0, 0, 1e-9))]
        shell = ps.NaghdiShell(strip(1, 4), [0.1, 0.2], materials, bcs=bcs, shear_factor=5 / 6)
        return ps.StaticSolver(shell).solve().probe("displacement", (1, 0.5))

    found = deflection([ps.NeoHookean(1), ps.MooneyRivlin(1, 1, bulk_modulus=26 / 3)])
    expected = deflection([ps.Elastic(3, 0.5), ps.Elastic(10.4, 0.3)])
    assert found == pytest.approx(expected, abs=1e-6 * expected[2])


def test_the_iliac_artery():
    state = inflated(ps.HolzapfelGasserOgden(*ILIAC), 13.33, 0.43, 4.745)
    assert 1 + swelling(state) / 4.745 == pytest.approx(1.12590, rel=1e-3)
    with pytest.warns(ps.ModelWarning, match="stresses on the faces may be off"):
        state["inner_stress"]
    # The closed ends pull with half the hoop's force, which is given here per unloaded length.
    pull = ps.EdgeLoad(4, force=(0, 0, 13.33 * 4.745 * 1.18706**2 / 2))
    bcs = [*MIRRORS[:2], ps.Symmetry(3, (0, 0, 1)), pull]
    motion = inflated(
        ps.HolzapfelGasserOgden(*ILIAC),
        1.333,
        0.043,
        4.745,
        bcs=[*bcs[:3], ps.EdgeLoad(4, force=(0, 0, pull.force[2] / 10))],
    )
    assert 1 + motion.probe("displacement", (0, 1))[[0, 2]] / [4.745, 1] == pytest.approx([1.18706, 0.92026], rel=2e-3)


def test_an_aorta_of_three_layers():
    pressure, layers = fd.Constant(0.0), [ps.HolzapfelGasserOgden(*constants) for constants in AORTA]
    solver = ps.StaticSolver(
        ps.NaghdiShell(quarter_tube(6.5, 1), [0.3, 0.54, 0.16], layers, pressure=pressure, bcs=MIRRORS)
    )
    for value, thick, membrane in ((5, 7.44055, 7.45842), (10, 7.88058, 7.91469), (15, 8.12286, 8.16822)):
        pressure.assign(value)
        radius = 6.5 + swelling(solver.solve())
        assert (radius, radius) == (pytest.approx(thick, rel=5e-3), pytest.approx(membrane, rel=2e-3))


def test_fibres_count_from_the_hoop_of_a_given_axis():
    """An axis round the tube turns the families by a right angle."""
    surface, constants = quarter_tube(), (1, 2, 3)
    around = fd.as_vector([-surface.x[1], surface.x[0], 0])
    turned = ps.NaghdiShell(
        surface, 0.01, ps.HolzapfelGasserOgden(*constants, 70, axis=around), pressure=0.01, bcs=MIRRORS
    )
    expected = swelling(inflated(ps.HolzapfelGasserOgden(*constants, 20), 0.01))
    assert swelling(ps.StaticSolver(turned).solve()) == pytest.approx(expected, rel=1e-4)
    assert swelling(inflated(ps.HolzapfelGasserOgden(*constants, 70), 0.01)) > 2 * expected


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_the_axis_follows_each_branch():
    surface = ps.Midsurface.from_boundary(mesh := sample_vessel("bifurcation", 0.45, order=1), "wall")
    axis, normal = vessel_axis(surface), fd.FacetNormal(mesh)
    for end in ("inlet", "outlet_1", "outlet_2"):
        ds = fd.ds(ps.facet_ids(mesh, end), domain=mesh)
        centre, outward = (
            np.array([fd.assemble(v[i] * ds) for i in range(3)]) / fd.assemble(1 * ds)
            for v in (mesh.coordinates, normal)
        )
        with warnings.catch_warnings(action="ignore"):
            near = fd.conditional(fd.dot(surface.x - fd.Constant(centre), surface.x - fd.Constant(centre)) < 2, 1, 0)
            cosine = fd.assemble(near * abs(fd.dot(axis, fd.Constant(outward))) * surface.dx) / fd.assemble(
                near * surface.dx
            )
        assert cosine > 0.995


def test_a_stored_state_keeps_its_constants():
    modulus = fd.Constant(1.0)
    solver = ps.StaticSolver(
        ps.NaghdiShell(quarter_tube(1, 1), 0.01, ps.NeoHookean(modulus), pressure=0.005, bcs=MIRRORS)
    )
    first = solver.solve()
    modulus.assign(2)
    for state in (solver.solve(), first):
        assert state.probe("membrane_force", (0, 0.5))[1, 1] == pytest.approx(0.005 * (1 + swelling(state)), rel=1e-3)
    assert swelling(solver.solve()) == pytest.approx(0.75**-0.25 - 1, rel=1e-3)
    modulus.assign(-1)
    with pytest.raises(ValueError, match="shear_modulus must be positive"):
        solver.solve()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ps.NeoHookean(0), "NeoHookean's shear_modulus must be positive"),
        (lambda: ps.NeoHookean(1, bulk_modulus=-1), "bulk_modulus must be positive"),
        (lambda: ps.MooneyRivlin(1, -2), r"c1 \+ c2 must be positive"),
        (lambda: ps.HolzapfelGasserOgden(1, -1, 1, 30), "k1 must be zero or positive"),
        (lambda: ps.HolzapfelGasserOgden(1, 1, 0, 30), "k2 must be positive"),
        (lambda: ps.HolzapfelGasserOgden(1, 1, 1, 130), "fibre_angle must be between -90 and 90"),
        (lambda: ps.HolzapfelGasserOgden(1, 1, 1, 30, 0.4), "dispersion must be between 0 and 1/3"),
        (lambda: ps.HolzapfelGasserOgden(1, 1, 1, 30), "unless it is given an axis="),
        (lambda: ps.HolzapfelGasserOgden(1, 1, 1, 30, axis=(0, 0, 1)), "axis that lies along the surface"),
        (lambda: ps.StrainEnergy(lambda C: 3 - fd.tr(C)), "shear modulus at small strain must be positive"),
        (lambda: ps.StrainEnergy(lambda C: C), "strain energy must be a scalar"),
    ],
)
def test_constants_that_are_not_admissible_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        ps.NaghdiShell(strip(1, 2), 0.01, make())
