"""The size and the shape of a mesh's cells."""

from itertools import combinations
from math import factorial

import firedrake as fd
import numpy as np

from ...output.sampling import gathered, values_at


def cell_measures(mesh: fd.MeshGeometry) -> dict[str, np.ndarray]:
    """Each cell's "size", "shortest" and "longest" edge, and "quality", from its corners, on the first rank.

    The quality is the mean ratio: 1 for a regular cell, and 0 for a flat one.
    """
    d = mesh.topological_dimension
    corners = values_at(mesh.coordinates, np.vstack([np.zeros(d), np.eye(d)]))
    edges = np.linalg.norm([corners[:, i] - corners[:, j] for i, j in combinations(range(d + 1), 2)], axis=2)
    sides = corners[:, 1:] - corners[:, :1]
    size = np.sqrt(np.abs(np.linalg.det(sides @ sides.swapaxes(1, 2)))) / factorial(d)
    regular = np.sqrt((d + 1) / 2**d) / factorial(d)
    quality = (size / regular) ** (2 / d) / (edges**2).mean(axis=0)
    measures = {"size": size, "shortest": edges.min(axis=0), "longest": edges.max(axis=0), "quality": quality}
    return {name: gathered(mesh, values) for name, values in measures.items()}
