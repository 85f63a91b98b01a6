"""The block and augmented-Lagrangian preconditioners against their known spectra."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from saddle_points import (
    arrow,
    arrows,
    dense_preconditioner,
    positive_definite,
    seeded,
    seeds,
    tridiagonal,
    with_fields,
)

EXACT_DIAGONAL = {"pc_diagonal_1_exact": True, "pc_diagonal_2_exact": True}


def preconditioned(system, name, operators=None, **options):
    return dense_preconditioner(with_fields(system, operators), name, **options)[0] @ system.matrix


def distinct_eigenvalues(matrix):
    return np.unique(np.linalg.eigvals(matrix).real.round(6))


@seeded
@given(seeds)
def test_exact_diagonal_on_both_multipliers_has_three_eigenvalues(seed):
    options = {"pc_diagonal_0_fields": 0, "pc_diagonal_1_fields": "1,2", "pc_diagonal_1_exact": True}
    found = distinct_eigenvalues(preconditioned(arrow(seed), "BlockDiagonal", **options))
    np.testing.assert_allclose(found, [(1 - 5**0.5) / 2, 1, (1 + 5**0.5) / 2], atol=1e-6)


@seeded
@given(seeds)
def test_exact_diagonal_on_a_tridiagonal_matrix_has_six_eigenvalues(seed):
    # Eliminating block after block gives the polynomials λ − 1, λ² − λ − 1 and λ³ − λ² − 2λ + 1.
    expected = np.sort([1, *np.roots([1, -1, -1]), *np.roots([1, -1, -2, 1])])
    found = distinct_eigenvalues(preconditioned(tridiagonal(seed), "BlockDiagonal", **EXACT_DIAGONAL))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@seeded
@given(arrows)
def test_exact_diagonal_on_an_arrow_inverts_each_schur_complement(system):
    expected = scipy.linalg.block_diag(system[0, 0], system.schur(1, 0), system.schur(2, 0))
    inverse, _ = dense_preconditioner(with_fields(system), "BlockDiagonal", **EXACT_DIAGONAL)
    np.testing.assert_allclose(inverse @ expected, np.eye(len(inverse)), atol=1e-8)


@seeded
@given(seeds, st.booleans(), st.sampled_from(["lower", "upper"]))
def test_exact_triangular_on_a_tridiagonal_matrix_needs_three_iterations(seed, stabilised, part):
    options = {"pc_triangular_1_exact": True, "pc_triangular_2_exact": True, "pc_triangular_part": part}
    matrix = preconditioned(tridiagonal(seed, stabilised=stabilised), "BlockTriangular", **options)
    error = np.eye(len(matrix)) - matrix
    assert np.linalg.norm(error @ error) > 1e-2
    assert np.linalg.norm(error @ error @ error) < 1e-7


@seeded
@given(seeds, st.sampled_from([arrow, tridiagonal]), st.sampled_from(["lower", "upper"]))
def test_selfp_replaces_each_inverse_by_that_of_its_diagonal(seed, make, part):
    system = make(seed, stabilised=True)
    pivots = [system[0, 0]]
    for i, parent in [(1, 0), (2, 0 if make is arrow else 1)]:
        pivots.append(system[i, i] - system[i, parent] / np.diag(pivots[parent]) @ system[parent, i])
    expected = scipy.linalg.block_diag(*pivots)
    field = np.repeat(range(3), [len(rows) for rows in system.rows])
    expected += system.matrix * (np.greater if part == "lower" else np.less).outer(field, field)
    inverse, _ = dense_preconditioner(with_fields(system), "BlockTriangular", pc_triangular_part=part)
    np.testing.assert_allclose(inverse @ expected, np.eye(len(inverse)), atol=1e-9)


@seeded
@given(seeds, st.floats(0.1, 1e3))
def test_augmented_lagrangian_has_the_spectrum_of_the_method_of_multipliers(seed, gamma):
    system, rng = arrow(seed), np.random.default_rng(seed)
    masses = {i: positive_definite(rng, len(system.rows[i])) for i in (1, 2)}
    weights = np.concatenate([np.diag(mass) for mass in masses.values()])
    spectrum = scipy.linalg.eigvalsh(system.schur([1, 2], 0), np.diag(weights))
    expected = np.sort([*np.ones(len(system.rows[0])), *(gamma * spectrum / (1 + gamma * spectrum))])
    found = np.linalg.eigvals(preconditioned(system, "AugmentedLagrangian", masses, pc_augmented_gamma=gamma))
    np.testing.assert_allclose(np.sort(found.real), expected, atol=1e-8)


@pytest.mark.parametrize("make", [arrow, tridiagonal])
@pytest.mark.parametrize("stabilised", [False, True])
def test_augmented_lagrangian_inverts_the_penalised_matrix(make, stabilised):
    system = make(stabilised=stabilised)
    constraints = np.concatenate(system.rows[1:] if make is arrow else system.rows[1:2])
    expected = system.matrix.copy()
    expected[np.ix_(constraints, constraints)] = np.diag(np.diag(system.matrix)[constraints] - 1 / 50)
    options = {"pc_augmented_gamma": 50, "pc_augmented_1_operator": "identity"}
    inverse, _ = dense_preconditioner(with_fields(system), "AugmentedLagrangian", **options)
    np.testing.assert_allclose(inverse @ expected, np.eye(len(inverse)), atol=1e-9)


def test_augmented_lagrangian_takes_a_singular_leading_block():
    system = arrow()
    system.matrix[:2, :14] = system.matrix[:14, :2] = 0
    eigenvalues = np.linalg.eigvals(preconditioned(system, "AugmentedLagrangian"))
    assert abs(eigenvalues - 1).max() < 1e-2
