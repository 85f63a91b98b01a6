"""How well the data determine the values, to first order about the fit."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

LOOSE = 0.3
"""A combination of the scaled values is undetermined if its standard error is above this."""
LEAST_ERROR = 0.005
"""To judge that, each measurement is taken to be off by at least this share of its column's size."""
SHARE = 0.04
"""A value belongs to such a combination if it has this share of its square."""


class Uncertainty(NamedTuple):
    """Of the scaled values.

    Attributes:
        errors: Their standard errors, which are infinite for those that are `undetermined`.
        undetermined: Groups of values that can change together unseen, by their numbers.
    """

    errors: np.ndarray
    correlations: np.ndarray
    undetermined: list[list[int]]


def uncertainty_of(slopes: np.ndarray, weights: np.ndarray, noise: np.ndarray, sizes: np.ndarray) -> Uncertainty:
    """For a fit that took the least sum of the squares of weights × misfits. Each argument has a row for each cell.

    Args:
        slopes: Those of the results in the scaled values.
        noise: The standard error of each measurement, or NaN if that is not known. The weights need not follow it.
        sizes: That of each one's column.
    """
    count = slopes.shape[1]
    judged = np.vstack([slopes / np.fmax(noise, LEAST_ERROR * sizes)[:, None], np.zeros((count, count))])
    _, strengths, directions = np.linalg.svd(judged, full_matrices=False)
    loose, firm = directions[strengths < 1 / LOOSE], directions[strengths >= 1 / LOOSE]
    # This projector does not depend on how several loose combinations happen to be mixed.
    projector = loose.T @ loose
    is_loose = np.diag(projector) > SHARE
    groups = connected_components(np.abs(projector) * np.outer(is_loose, is_loose) > SHARE, directed=False)[1]
    undetermined = [np.flatnonzero(is_loose & (groups == group)).tolist() for group in dict.fromkeys(groups[is_loose])]

    # The fitted values follow the measurements by this matrix. A loose combination may be anywhere within its bounds.
    response = firm.T @ np.linalg.pinv(weights[:, None] * slopes @ firm.T) * weights
    covariance = response * noise**2 @ response.T
    covariance += loose.T / np.maximum(strengths[strengths < 1 / LOOSE], 1) ** 2 @ loose
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        return Uncertainty(np.where(is_loose, np.inf, errors), covariance / np.outer(errors, errors), undetermined)
