"""Dry shells of several layers, against lamination theory."""

import firedrake as fd
import numpy as np
import pytest
from laminates import AXES, Ply, planes, stiffness, tilted_plate, voigt

import firedrake_poroshell as ps

CARBON = (132e9, 10.8e9, 9e9), (0.24, 0.3, 0.45), (5.65e9, 4e9, 2.4e9)


def navier(thicknesses, plies, shears):
    """The amplitudes of u, v, w and r under a unit sine on the unit square, and the matrix that gives their strains."""
    k, o = np.pi, 0
    strains = np.array([[-k, o, o, o, o], [o, -k, o, o, o], [k, k, o, o, o], [o, o, o, -k, o], [o, o, o, o, -k]])
    strains, shear = np.vstack([strains, [o, o, o, k, k]]), np.array([[o, o, k, 1, o], [o, o, k, o, 1]])
    matrix = strains.T @ stiffness(thicknesses, plies) @ strains
    matrix += shear.T @ np.tensordot(thicknesses, [ply.shear for ply in plies], 1) @ shear
    free = np.eye(5) if shears else np.vstack([np.eye(3), [[0, 0, -k]] * 2])
    return free @ np.linalg.solve(free.T @ matrix @ free, free[2]), strains


@pytest.mark.parametrize("kind", [ps.NaghdiShell, ps.KoiterShell])
@pytest.mark.slow_for("Koiter")
def test_a_cross_ply_plate_under_a_sine(kind):
    surface, thicknesses, plies = tilted_plate(8), [0.06, 0.04], [Ply(*CARBON, angle=0), Ply(*CARBON, angle=90)]
    load = fd.sin(fd.pi * surface.x[0]) * fd.sin(fd.pi * surface.x[2] / 0.8)
    bcs = [ps.Diaphragm([1, 2], AXES[0]), ps.Diaphragm([3, 4], AXES[1])]
    state = ps.StaticSolver(kind(surface, thicknesses, [p.material for p in plies], pressure=load, bcs=bcs)).solve()
    motion, strains = navier(thicknesses, plies, kind.shears)
    assert state.probe("displacement", (0.5, 0.5)) @ AXES[2] == pytest.approx(motion[2], rel=1e-3)
    assert state.probe("displacement", (0, 0.5))[0] == pytest.approx(motion[0], rel=1e-3)
    point, (membrane, bending) = (0.46, 0.48), (strains @ motion).reshape(2, 3)
    shape = [*[np.sin(np.pi * np.array(point)).prod()] * 2, np.cos(np.pi * np.array(point)).prod()]
    for layer, face, z in [(0, "inner", -0.05), (0, "outer", 0.01), (1, "inner", 0.01), (1, "outer", 0.05)]:
        stress = shape * (plies[layer].plane @ (membrane + z * bending))
        found = voigt(state.probe(f"layer_{layer + 1}_{face}_stress", point))
        assert found == pytest.approx(stress, abs=5e-3 * abs(stress).max())


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_a_pull_bends_and_twists_an_angle_ply_plate():
    thicknesses, plies = [2e-3, 5e-3], [Ply(*CARBON, angle=30), Ply(*CARBON, angle=-65)]
    bcs = [ps.EdgeLoad(1, force=-40 * AXES[0]), ps.EdgeLoad(2, force=40 * AXES[0])]
    shell = ps.NaghdiShell(tilted_plate(), thicknesses, [ply.material for ply in plies], bcs=bcs)
    state, strains = ps.StaticSolver(shell).solve(), np.linalg.solve(stiffness(thicknesses, plies), 40 * np.eye(6)[0])
    assert voigt(state.probe("membrane_strain", (0.3, 0.6)), 2) == pytest.approx(strains[:3], rel=1e-6)
    assert voigt(state.probe("bending_strain", (0.3, 0.6)), 2) == pytest.approx(strains[3:], rel=1e-6)
    assert voigt(state.probe("membrane_force", (0.3, 0.6))) == pytest.approx([40, 0, 0], abs=1e-5)
    assert voigt(state.probe("bending_moment", (0.3, 0.6))) == pytest.approx([0, 0, 0], abs=1e-7)
    z = planes(thicknesses)
    stresses = [plies[i].plane @ (strains[:3] + z[j] * strains[3:]) for i, j in [(0, 0), (0, 1), (1, 1), (1, 2)]]
    mises = [np.sqrt(a * a - a * b + b * b + 3 * c * c) for a, b, c in stresses]
    assert state.probe("von_mises", (0.3, 0.6)) == pytest.approx(max(mises), rel=1e-6)
    assert voigt(state.probe("outer_stress", (0.3, 0.6))) == pytest.approx(stresses[3], rel=1e-6)


def test_a_push_off_the_centre_of_mass_turns_a_free_plate():
    thicknesses, densities, step = np.array([0.1, 0.2]), np.array([8000.0, 1000.0]), 1.0
    materials = [ps.Elastic(1e11, 0.3, density=density) for density in densities]
    stepper = ps.TimeStepper(ps.NaghdiShell(tilted_plate(), thicknesses, materials, load=2 * AXES[0]), step)
    mass, first, second = (densities @ np.diff(planes(thicknesses) ** k) / k for k in (1, 2, 3))
    slide, turn = np.linalg.solve([[mass, first], [first, second + mass / 12]], [2 * step**2, 0])
    assert stepper.step().probe("displacement", (1, 0.5)) == pytest.approx(
        slide * AXES[0] - turn / 2 * AXES[2], rel=1e-4
    )


def roof(thickness, material, **options):
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(3, 3), lambda x, y: (fd.sin(x), y, fd.cos(x)))
    thickness = thickness(surface.x[1]) if callable(thickness) else thickness
    return ps.NaghdiShell(surface, thickness, material, load=(0, 1, -1), bcs=[ps.Clamped(1)], **options)


@pytest.mark.slow
@pytest.mark.parametrize("prestress", [None, 0.1])
def test_equal_layers_of_varying_thickness_are_one(prestress):
    layers = [
        ps.Elastic(1e7, 0.3),
        ps.Orthotropic((1e7, 1e7), 0.3, 1e7 / 2.6, (1, 1, 0)) if prestress else ps.Elastic(1e7, 0.3),
    ]
    one = ps.StaticSolver(roof(0.05, layers[0], prestress=prestress)).solve()
    two = ps.StaticSolver(roof(lambda y: [0.01 + 0.02 * y, 0.04 - 0.02 * y], layers, prestress=prestress)).solve()
    for name in ("displacement", "bending_moment", "shear_force", "inner_stress", "von_mises"):
        expected = one[name].dat.data_ro
        assert two[name].dat.data_ro == pytest.approx(expected, abs=1e-8 * abs(expected).max())
    if not prestress:
        assert ps.estimate_error(two).dat.data_ro == pytest.approx(ps.estimate_error(one).dat.data_ro, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("element", ["dang", "hybrid"])
def test_a_curved_shell_stores_the_energy_of_each_layer(element):
    thicknesses, moduli = [0.01, 0.04], [2e8, 1e7]
    shell = roof(thicknesses, [ps.Elastic(young, 0) for young in moduli], element=element)
    state, z = ps.StaticSolver(shell).solve(), planes(thicknesses)
    kinds = shell.element.membrane_strain, shell.element.bending_strain, shell.element.shear_strain
    membrane, bending, shear = (sum(strain(state).values()) for strain in kinds)
    density = 0
    for young, e, middle in zip(moduli, thicknesses, (z[1:] + z[:-1]) / 2, strict=True):
        for strain in (membrane + (middle + side * e / 12**0.5) * bending for side in (-1, 1)):
            density += young * e / 4 * (fd.inner(strain, strain) + fd.dot(shear, shear) / 2)
    work = fd.assemble(fd.dot(fd.Constant((0, 1, -1)), state.displacement) * shell.dx)
    assert [fd.assemble(density * shell.dx), state.strain_energy] == pytest.approx([work / 2] * 2, rel=1e-8)


STEEL = ps.Elastic(2e11, 0.3)


@pytest.mark.parametrize(
    ("thickness", "material", "words"),
    [
        ([0.1, 0.1, 0.1], [STEEL] * 2, "material has no entry for layer 3"),
        (0.1, [STEEL] * 2, "material has an entry for layer 2"),
        ([0.1, 0.0], STEEL, "layer 2's thickness must be positive"),
        ([], STEEL, "empty list"),
        ([0.1, 0.1], [STEEL, 3.0], "layer 2's material must be"),
        ([0.1, 0.1], [ps.Elastic(1, 0, density=1), STEEL], "layer 2 has no density"),
        ([0.1, 0.1], [STEEL, ps.Orthotropic((1, 1), 0.3, 1, AXES[2])], "layer 2's direction that lies along"),
        ([0.1, 0.1], [ps.Orthotropic((1, 10), 0.4, 1, AXES[0]), STEEL], "layer 1's 1 − ν₁₂"),
    ],
)
def test_a_bad_layer_is_named(thickness, material, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ps.NaghdiShell(tilted_plate(), thickness, material)


@pytest.mark.slow
def test_a_checkpoint_of_one_layer_does_not_resume_as_two(tmp_path):
    one, two = (ps.TimeStepper(roof(thickness, STEEL), 1) for thickness in (0.1, [0.1, 0.1]))
    ps.save_checkpoint(one, tmp_path / "one.h5")
    with pytest.raises(ValueError, match="'layers': 'Elastic, Elastic'"):
        ps.load_checkpoint(two, tmp_path / "one.h5")
