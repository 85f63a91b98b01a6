"""A support that holds a solid's boundary along its normal only."""

from dataclasses import KW_ONLY, dataclass

import firedrake as fd
import numpy as np
import ufl

from ...geometry.names import Where
from ..core.data import Data

CORNER = np.radians(40)
"""Facets that meet at a sharper turn than this make a corner. A gentler turn is taken for a smooth curve."""


@dataclass
class Roller:
    """Fix the normal part of a solid's `displacement` at `where`, by default to zero. It slides with no friction."""

    where: Where
    _: KW_ONLY
    displacement: Data = None


def normal_directions(space: fd.FunctionSpace, ds: ufl.Measure, nodes: np.ndarray) -> np.ndarray:
    """For each of some owned nodes, orthonormal rows that span the normals around it, padded with rows of zeros."""
    mesh = space.mesh()
    scalars, facets = fd.FunctionSpace(mesh, space.ufl_element().sub_elements[0]), fd.FunctionSpace(mesh, "HDivT", 0)
    areas = fd.Function(facets)
    areas.dat.data_wo[:] = fd.assemble(fd.TestFunction(facets) * ds).dat.data_ro
    n, dimension = fd.FacetNormal(mesh), mesh.geometric_dimension
    a, b = fd.Constant(np.zeros(dimension)), fd.Constant(np.zeros(dimension))
    # The square of a basis function is a positive weight, which the function itself is not.
    form = fd.dot(n, a) * fd.dot(n, b) * fd.TrialFunction(scalars) * fd.TestFunction(scalars) / areas * ds
    spread = np.zeros((len(nodes), dimension, dimension))
    for i, j in zip(*np.tril_indices(dimension), strict=True):
        a.assign(np.eye(dimension)[i])
        b.assign(np.eye(dimension)[j])
        spread[:, i, j] = fd.assemble(form, diagonal=True).dat.data_ro[nodes]
    strength, directions = np.linalg.eigh(spread, UPLO="L")
    is_held = strength > np.tan(CORNER / 2) ** 2 * strength[:, -1:]
    return directions.transpose(0, 2, 1) * is_held[:, :, None]
