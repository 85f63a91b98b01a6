"""A vessel's radius as a field on its wall."""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from scipy.sparse.csgraph import dijkstra

from ..geometry.midsurface import Midsurface
from ..mesh_files.contents import point_tree
from ..parallel import errors_on_all_ranks
from .scans.mending import manifold, oriented, welded
from .scans.quadratic import quadratic_nodes, quartered
from .scans.radius import Gauge
from .scans.surface import Surface, dot, graded, graph


@no_annotations
def local_radius(surface: Midsurface) -> fd.Function:
    """The vessel's radius at each point of its wall, as a continuous linear `Function` in the mesh's unit.

    It is the radius of the ball that touches the wall there and on the far side. Where no wall is opposite, as at a
    crotch or a slanted end, it is that of the nearest place that has one. The first rank does the work.

    Args:
        surface: The wall, all the way round the vessel.

    Raises:
        TypeError: If it is not a `Midsurface`.
        ValueError: If it encloses no lumen, as a plate does, or three of its triangles share an edge.
    """
    if not isinstance(surface, Midsurface):
        raise TypeError(f"local_radius needs a Midsurface, but got a {type(surface).__name__}.")
    mesh, comm = surface.mesh, surface.mesh.comm
    vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(surface.shape)
    parts = comm.gather(quadratic_nodes(mesh, surface.shape))
    places, radii = comm.gather(vertices.dat.data_ro), None
    with errors_on_all_ranks(comm):
        if comm.rank == 0:
            points, values = _vertex_radii(*map(np.concatenate, zip(*parts, strict=True)))
            radii = [values[point_tree(points).query(own)[1]] for own in places]
    radius = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="radius")
    radius.dat.data_wo[:] = comm.scatter(radii)
    return radius


def _vertex_radii(corners: np.ndarray, straight: np.ndarray, curved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and their radii, from the cells' `quadratic_nodes`."""
    flat = welded(Surface(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3)))
    if flat.sharing.max() > 2:
        raise ValueError("local_radius needs a wall with no junctions, but three triangles share an edge.")
    # A part of a wall may touch itself at a vertex, where its rims would have no order.
    flat = oriented(manifold(flat)[0])
    # Quarters of the cells follow a curved wall four times as closely.
    fine = quartered(flat, straight, curved)
    quarters = point_tree(fine.centres).query(flat.centres)[1]
    found = Gauge(fine).radii(fine.centres[quarters], quarters)
    # They still lie inside it, by a quarter of the cell's own bulge on average.
    bulges = fine.points[len(flat.points) + flat.edge_of].reshape(-1, 3, 3).mean(axis=1) - flat.centres
    found += dot(bulges, flat.normals) / 4
    is_found = np.isfinite(found)
    if flat.areas @ is_found < 0.2 * flat.areas.sum():
        raise ValueError(
            "local_radius needs a wall that goes round a lumen, but little of this one faces another part."
        )
    # A mean of curvatures gives little weight to a ray that went down a branch.
    counts, curvatures = flat.at_vertices(1.0 * is_found), flat.at_vertices(1 / found)
    distances = graph(flat.edges, len(counts), flat.lengths)
    nearest = dijkstra(distances, indices=np.flatnonzero(counts), min_only=True, return_predecessors=True)[2]
    if (nearest < 0).any():
        raise ValueError("local_radius needs a wall that goes round a lumen, but a piece of this one does not.")
    # No distance from a centreline grows faster than the distance along the wall.
    return flat.points, graded(counts[nearest] / curvatures[nearest], flat.points, flat.edges, 1)
