"""The derivatives of a shell's energy and of its forces in the data, and in any prestrain."""

from typing import Any, NamedTuple

import numpy as np
import ufl

from .prestretch import prestretch

TINY = 1e-30
"""The imaginary step that gives the prestretch's slopes to rounding."""


class Derivatives(NamedTuple):
    """Those of one scalar.

    Attributes:
        works: Functionals that have the same derivatives in the data.
        strains: The gradient in the prestrain's membrane and bending strains, by cell, kind, node and component.
        last_unknowns: That in its shear strain, which a cell's unknowns end with but for the pressure.
    """

    works: list[ufl.Form]
    strains: np.ndarray | None
    last_unknowns: np.ndarray | None


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def derivatives(energy: Any, stressed: Any, weights: np.ndarray, share: float) -> Derivatives:
    """Of weights · forces + share × the energy, at the unknowns of an `EnergyAt`."""
    changes, works, resultants = stressed._changes(weights), [], np.zeros_like(stressed.section)
    for points, variables, response in zip(energy.layers, stressed.variables, stressed.responses, strict=True):
        change, at = points.variables(changes), variables
        pull = _times(response.hessian, change) + share * response.gradient
        lever = (pull[..., :3] * stressed.section[:, None, :, 3:6]).sum(axis=3)
        lever += (response.gradient[..., :3] * changes[:, None, :, 3:6]).sum(axis=3)
        along = change
        if points.prestretch is not None:
            offset, matrix = points.prestretch
            at, along = offset + _times(matrix, variables), _times(matrix, change)
            response, prestrain = points.law(at), points.variables(energy.presection)
            pull, slopes = _times(response.hessian, along) + share * response.gradient, np.zeros_like(variables)
            for i, step in enumerate(TINY * 1j * np.eye(variables.shape[3])[: 3 + 2 * energy.element.shears]):
                moved, turned = (part.imag / TINY for part in prestretch(prestrain + step, energy.element.shears))
                work = pull * (moved + _times(turned, variables)) + response.gradient * _times(turned, change)
                slopes[..., i] = work.sum(axis=3)
            lever += (slopes[..., :3] * energy.presection[:, None, :, 3:6]).sum(axis=3)
            resultants[..., points.picks] += points.resultants(slopes)
        works.append(points.law.work(at, along, response, points.thickness * lever, share))
    return Derivatives(works, *(energy.points.transposed(resultants) if energy._prestrain else (None, None)))
