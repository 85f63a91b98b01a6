"""Quadrature rules and measures that Firedrake's defaults do not give."""

import firedrake as fd
import numpy as np
import ufl
from FIAT.reference_element import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule

# Edge i of the reference triangle faces corner i, and runs anticlockwise.
CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
EDGE_STARTS = CORNERS[[1, 2, 0]]
EDGE_VECTORS = CORNERS[[2, 0, 1]] - EDGE_STARTS


def cell_measure(mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
    """`dx` of at least a degree, with a rule that does not depend on the order of a cell's vertices.

    FIAT's rules of degrees 3 and 4 on tetrahedra do, so on curved cells a result would change with the number of ranks.
    """
    return fd.dx(domain=mesh, degree=5 if mesh.ufl_cell() == fd.tetrahedron and degree in (3, 4) else degree)


def custom_scheme(name: str, points: np.ndarray, weights: np.ndarray) -> QuadratureRule:
    """A measure's `scheme`, from points of a reference simplex. The name tells its kernels apart in the caches."""
    rule = QuadratureRule(PointSet(points), weights, ufc_simplex(points.shape[1]))
    rule.ufl_signature = name
    return rule


def corner_measure(mesh: fd.MeshGeometry) -> ufl.Measure:
    """A measure on triangles whose points are their corners."""
    return fd.dx(domain=mesh, degree=1, scheme=custom_scheme("corners", CORNERS, np.full(3, 1 / 6)))


def rim_rule(points_per_edge: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points on the reference triangle's edges, one edge after another, and weights that sum to 1 on each."""
    along, weights = np.polynomial.legendre.leggauss(points_per_edge)
    points = EDGE_STARTS[:, None] + (along[None, :, None] + 1) / 2 * EDGE_VECTORS[:, None]
    return points.reshape(-1, 2), np.tile(weights / 2, 3)
