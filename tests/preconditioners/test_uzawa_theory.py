"""The Uzawa splittings against the theory of Khenfer's §4.3.1, with eigenvalues from NumPy."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from saddle_points import (
    System,
    arrow,
    arrows,
    dense_preconditioner,
    forget_options,
    listed,
    positive_definite,
    seeded,
    seeds,
    solve,
    solver,
    with_fields,
)

from firedrake_poroshell.preconditioners.schur import UNCONVERGED_MARGIN

steps = st.floats(0.01, 10)
# Loading a Firedrake kernel makes the process flush subnormal numbers to zero.
exponents = st.floats(-6, 6, allow_subnormal=False)


def radius(system, name, operators=None, **options):
    """The spectral radius of the iteration that Richardson's method makes of the preconditioner."""
    inverse, _ = dense_preconditioner(with_fields(system, operators), name, **options)
    return abs(np.linalg.eigvals(np.eye(len(inverse)) - inverse @ system.matrix)).max()


def measured_rate(system, name, count=150, **options):
    """The residual's reduction per step over the last 20 steps of a real Richardson solve, and how it ended."""
    limits = {"ksp_max_it": count, "ksp_rtol": 1e-10, "ksp_divtol": 1e300, "ksp_norm_type": "unpreconditioned"}
    ksp = solver(with_fields(system), name, ksp_type="richardson", **limits, **options)
    ksp.setConvergenceHistory()
    solve(ksp, np.random.default_rng(1).standard_normal(len(system.matrix)))
    forget_options()
    history = ksp.getConvergenceHistory()
    return (history[-1] / history[-21]) ** (1 / 20)


@seeded
@given(arrows, steps, steps)
def test_first_splitting_is_the_matrix_of_4_25(system, alpha, beta):
    _, second, third = system.rows
    splitting = np.zeros_like(system.matrix)
    splitting[:, system.rows[0]] = system.matrix[:, system.rows[0]]
    splitting[second, second], splitting[third, third] = -1 / alpha, -1 / beta
    inverse, _ = dense_preconditioner(with_fields(system), "Uzawa", pc_uzawa_steps=listed(alpha, beta))
    np.testing.assert_allclose(inverse @ splitting, np.eye(len(inverse)), atol=1e-10)


@seeded
@given(arrows, steps)
def test_second_splitting_is_the_matrix_of_4_29(system, alpha):
    third = system.rows[2]
    splitting = system.matrix.copy()
    splitting[:, third] = 0
    splitting[third, third] = -1 / alpha
    inverse, _ = dense_preconditioner(with_fields(system), "NestedUzawa", pc_nested_uzawa_steps=listed(alpha))
    np.testing.assert_allclose(inverse @ splitting, np.eye(len(inverse)), atol=1e-10)


@seeded
@given(arrows, st.floats(0.05, 0.95), st.floats(0.1, 0.999))
def test_steps_within_the_bound_4_26_converge_at_the_predicted_rate(system, share, fraction):
    greatest = [np.linalg.eigvalsh(system.schur(i, 0))[-1] for i in (1, 2)]
    alpha, beta = 2 * fraction * np.array([share, 1 - share]) / greatest
    scaling = np.repeat([alpha, beta], [len(rows) for rows in system.rows[1:]])
    predicted = abs(1 - np.linalg.eigvals(scaling[:, None] * system.schur([1, 2], 0))).max()
    found = radius(system, "Uzawa", pc_uzawa_steps=listed(alpha, beta))
    assert found < 1
    assert found == pytest.approx(predicted, abs=1e-7)


@pytest.mark.parametrize("fraction", [0.99, 1.01])
def test_the_bound_4_26_is_sharp_when_the_constraints_nearly_coincide(fraction):
    system = arrow(sizes=(12, 3, 3))
    first, _, third = system.rows
    close = system[1, 0] + 0.02 * system[2, 0]
    system.matrix[np.ix_(third, first)], system.matrix[np.ix_(first, third)] = close, close.T
    alpha, beta = (fraction / np.linalg.eigvalsh(system.schur(i, 0))[-1] for i in (1, 2))
    assert (radius(system, "Uzawa", pc_uzawa_steps=listed(alpha, beta)) < 1) == (fraction < 1)


@seeded
@given(arrows, st.sampled_from([0.99, 1.01]))
def test_second_splitting_diverges_just_past_two_over_the_greatest_eigenvalue(system, fraction):
    spectrum = np.linalg.eigvalsh(system.schur(2, [0, 1]))
    alpha = fraction * 2 / spectrum[-1]
    rate = measured_rate(system, "NestedUzawa", count=400, pc_nested_uzawa_steps=listed(alpha))
    assert (rate < 1) == (fraction < 1)
    assert rate == pytest.approx(abs(1 - alpha * spectrum).max(), abs=2e-3)


@seeded
@given(seeds, st.booleans())
def test_second_splitting_is_fastest_at_the_optimal_step_and_finds_it(seed, stabilised):
    system = arrow(seed, (14, 4, 6), stabilised)
    least, *_, greatest = np.linalg.eigvalsh(system.schur(2, [0, 1]))
    best, fastest = 2 / (least + greatest), (greatest - least) / (greatest + least)
    _, context = dense_preconditioner(with_fields(system), "NestedUzawa")
    assert context.steps == pytest.approx([best], rel=1e-6)
    assert measured_rate(system, "NestedUzawa") == pytest.approx(fastest, abs=2e-3)
    for alpha in (0.9 * best, 1.1 * best):
        assert radius(system, "NestedUzawa", pc_nested_uzawa_steps=listed(alpha)) > fastest


@seeded
@given(arrows, exponents, exponents)
def test_estimated_steps_give_the_same_rate_in_any_units(system, second_unit, third_unit):
    sizes = [len(rows) for rows in system.rows]
    weights = np.repeat([1 / np.linalg.eigvalsh(system.schur(i, 0))[-1] for i in (1, 2)], sizes[1:])
    spectrum = np.linalg.eigvals(weights[:, None] * system.schur([1, 2], 0)).real
    units = np.repeat([1, 10**second_unit, 10**third_unit], sizes)
    rescaled = System(units[:, None] * system.matrix * units, system.rows)
    fastest = np.ptp(spectrum) / (spectrum.max() + spectrum.min())
    assert radius(rescaled, "Uzawa") == pytest.approx(fastest, abs=1e-5)


@seeded
@given(arrows, seeds)
def test_an_operator_replaces_the_identity(system, seed):
    mass = positive_definite(np.random.default_rng(seed), len(system.rows[2]))
    spectrum = scipy.linalg.eigvalsh(system.schur(2, [0, 1]), mass)
    fastest = np.ptp(spectrum) / (spectrum.max() + spectrum.min())
    assert radius(system, "NestedUzawa", {2: mass}) == pytest.approx(fastest, abs=1e-4)


@seeded
@given(arrows)
def test_inexact_inner_solves_still_converge(system):
    # Two symmetric Gauss–Seidel sweeps bound A₁ from above, which the theory of inexact Uzawa methods asks for.
    inexact = {"uzawa_0_pc_type": "sor", "uzawa_0_pc_sor_its": 2}
    assert radius(system, "Uzawa", **inexact) < 1
    assert radius(system, "Uzawa", **inexact) != pytest.approx(radius(system, "Uzawa"), abs=1e-9)


def test_a_short_estimate_keeps_the_step_stable():
    system = arrow(sizes=(80, 5, 60))
    greatest = np.linalg.eigvalsh(system.schur(2, [0, 1]))[-1]
    _, context = dense_preconditioner(with_fields(system), "NestedUzawa", nested_uzawa_estimate_ksp_max_it=10)
    assert 1.8 / UNCONVERGED_MARGIN < context.steps[0] * greatest < 2


@seeded
@given(arrows, st.floats(0.1, 100))
def test_a_penalty_gives_uzawas_method_on_the_augmented_lagrangian(system, gamma):
    multipliers, nearby = np.concatenate(system.rows[1:]), system.matrix.copy()
    constraints, stabilisation = system[[1, 2], 0], -system[[1, 2], [1, 2]].diagonal()
    weights = constraints**2 @ (1 / system[0, 0].diagonal()) + stabilisation
    nearby[np.ix_(multipliers, multipliers)] = -np.diag(stabilisation + weights / gamma)
    options = {"pc_uzawa_1_operator": "penalty", "pc_uzawa_2_operator": "penalty", "pc_uzawa_gamma": gamma}
    inverse, _ = dense_preconditioner(with_fields(system), "Uzawa", **options)
    np.testing.assert_allclose(inverse @ nearby, np.eye(len(inverse)), atol=1e-9)
