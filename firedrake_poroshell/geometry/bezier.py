"""Curved simplices in Bézier form, where a cell lies within the hull of its control points."""

from functools import cache
from itertools import combinations, product
from math import factorial, prod

import FIAT
import numpy as np

from .entities import basis_at


@cache
def exponents(vertices: int, degree: int) -> np.ndarray:
    """The powers of the barycentric coordinates in each Bernstein polynomial."""
    return np.array([powers for powers in product(range(degree + 1), repeat=vertices) if sum(powers) == degree])


@cache
def _multinomials(vertices: int, degree: int) -> np.ndarray:
    return np.array([factorial(degree) / prod(map(factorial, powers)) for powers in exponents(vertices, degree)])


@cache
def _raised(vertices: int, degree: int) -> np.ndarray:
    """For each vertex and each polynomial of one degree less, the polynomial with that vertex's power raised."""
    index = {tuple(powers): i for i, powers in enumerate(exponents(vertices, degree))}
    lower = exponents(vertices, degree - 1)
    return np.array([[index[tuple(powers + step)] for powers in lower] for step in np.eye(vertices, dtype=int)])


def bernstein(barycentric: np.ndarray, degree: int) -> np.ndarray:
    vertices = barycentric.shape[-1]
    return _multinomials(vertices, degree) * (barycentric[..., None, :] ** exponents(vertices, degree)).prod(axis=-1)


@cache
def control_weights(element: FIAT.FiniteElement) -> np.ndarray:
    """The matrix that takes a cell's nodal values to its control points."""
    vertices, degree = np.array(element.ref_el.get_vertices()), element.degree()
    lattice = exponents(len(vertices), degree) / degree
    return np.linalg.solve(bernstein(lattice, degree), basis_at(element, lattice @ vertices).T)


def derivative(controls: np.ndarray, degree: int, barycentric: np.ndarray, order: int) -> np.ndarray:
    """The position (order 0) or its derivatives in the reference coordinates, at one point in each cell.

    Control points are indexed by cell, polynomial and direction; the result by cell, each derivative, and direction.
    """
    vertices = barycentric.shape[1]
    for lowered in range(degree, degree - order, -1):
        shifted = controls[..., _raised(vertices, lowered), :]
        controls = lowered * (shifted[..., 1:, :, :] - shifted[..., :1, :, :])
    return np.einsum("cp,c...px->c...x", bernstein(barycentric, degree - order), controls)


def nearest_to_origin(controls: np.ndarray, degree: int, vertices: int) -> np.ndarray:
    """The barycentric coordinates of each cell's point nearest to the origin.

    That point is a vertex, or a stationary point of the distance inside an edge, a face or the cell. All are tried.
    """
    count, powers = len(controls), exponents(vertices, degree)
    trials = []
    for size in range(1, vertices + 1):
        faces = [list(face) for face in combinations(range(vertices), size)]
        face_controls = np.concatenate([controls[:, powers[:, face].sum(axis=1) == degree] for face in faces])
        stationary = _stationary_points(face_controls, degree, size).reshape(len(faces), count, size)
        for face, coordinates in zip(faces, stationary, strict=True):
            trials.append(np.zeros((count, vertices)))
            trials[-1][:, face] = coordinates
    points = np.array(trials)
    distances = np.linalg.norm(np.einsum("tcp,cpx->tcx", bernstein(points, degree), controls), axis=2)
    distances[~(points >= 0).all(axis=2)] = np.inf
    return points[distances.argmin(axis=0), np.arange(count)]


def _stationary_points(controls: np.ndarray, degree: int, vertices: int) -> np.ndarray:
    """Newton's method on the squared distance, from the centre of each simplex. The result may lie outside it."""
    points = np.full((len(controls), vertices), 1 / vertices)
    active = np.arange(len(controls) if vertices > 1 else 0)
    for _ in range(40):
        if not len(active):
            break
        position, tangents = (derivative(controls[active], degree, points[active], order) for order in (0, 1))
        hessian = tangents @ tangents.transpose(0, 2, 1)
        floor = 1e-14 * np.trace(hessian, axis1=1, axis2=2)[:, None] + np.finfo(float).tiny
        # A simplex that fills its space reaches the origin itself, and then the curvature term only slows the start.
        if degree > 1 and vertices <= controls.shape[2]:
            hessian += np.einsum("cijx,cx->cij", derivative(controls[active], degree, points[active], 2), position)
        # Absolute eigenvalues make every step go downhill.
        values, vectors = np.linalg.eigh(hessian)
        slope = np.einsum("cik,cix,cx->ck", vectors, tangents, position)
        step = -np.einsum("cik,ck->ci", vectors, slope / np.maximum(np.abs(values), floor))
        length = np.abs(step).max(axis=1)
        step *= 0.4 / np.maximum(length, 0.4)[:, None]
        points[active] += np.column_stack([-step.sum(axis=1), step])
        active = active[(length > 1e-13) & (points[active].min(axis=1) > -1)]
    return points
