"""The facets at which two subdomains of one mesh meet."""

import firedrake as fd
import numpy as np

from ..internals import cell_points, local_cells, owned_cells
from ..parallel import anywhere
from .entities import of_dimension, set_of, union_over_ranks
from .groups import Groups
from .submeshes import parent_points, same_points


def shared_facets(first: fd.MeshGeometry, second: fd.MeshGeometry) -> tuple[int, int]:
    """An id for the facets that two subdomains share, in each of them."""
    parent, top = first.submesh_parent, first.topological_dimension
    if parent is None or second.submesh_parent is not parent or second.topological_dimension != top:
        raise ValueError("The fluid and the solid must each be on a subdomain(mesh, where) of one and the same mesh.")
    points = parent_points(first), parent_points(second)
    in_first, in_second = set_of(parent, points[0]), set_of(parent, points[1])
    shared = union_over_ranks(parent, in_first) & union_over_ranks(parent, in_second)
    if anywhere(parent.comm, (shared & of_dimension(parent, top)).any()):
        raise ValueError("The fluid's and the solid's subdomains overlap. Each cell can belong to only one of them.")
    facets = shared & of_dimension(parent, top - 1)
    if not anywhere(parent.comm, facets.any()):
        raise ValueError(
            "The fluid's and the solid's subdomains share no facet. Where they touch they must have the same nodes: "
            "in Gmsh, join them with BooleanFragments or Coherence."
        )
    if anywhere(parent.comm, (facets & ~(in_first & in_second)).any() and local_cells(parent) == owned_cells(parent)):
        raise ValueError("The mesh was distributed with no overlap, but an interface needs the cells on both sides.")
    return Groups(first, top - 1).private_id(facets[points[0]]), Groups(second, top - 1).private_id(facets[points[1]])


def far_side(wall: fd.MeshGeometry, beyond: fd.MeshGeometry) -> int:
    """An id, in one subdomain, for a wall that was made from the boundary of another."""
    near, problem = wall.submesh_parent, "The two fluids do not share the wall"
    parent = near.submesh_parent
    if parent is None or beyond.submesh_parent is not parent or beyond.ufl_cell() != near.ufl_cell():
        raise ValueError(f"{problem}: each must be on a subdomain(mesh, where) of one and the same mesh.")
    cells = [parent_points(part)[cell_points(part)[:, -1]] for part in (near, beyond)]
    if anywhere(parent.comm, np.intersect1d(*cells).size):
        raise ValueError(f"{problem} from two sides: their subdomains overlap. Each cell can belong to only one.")
    facets = same_points(wall, beyond)[cell_points(wall)[:, -1]]
    shared, count = parent.comm.allreduce(np.array([(facets[: owned_cells(wall)] >= 0).sum(), owned_cells(wall)]))
    if shared < count:
        raise ValueError(
            f"{problem}: the outer fluid touches {shared} of its {count} facets, and must touch them all. Both need "
            "the same nodes there: in Gmsh, join them with BooleanFragments or Coherence. In parallel, the mesh "
            "needs an overlap."
        )
    chosen = set_of(beyond, facets[facets >= 0])
    return Groups(beyond, beyond.topological_dimension - 1).private_id(union_over_ranks(beyond, chosen))
