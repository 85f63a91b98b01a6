"""Vertices whose tetrahedra have all their edges on the boundary, as TetGen leaves them in coarse scans.

Every velocity in such a cell may be given by a wall, and then no equation holds the vertex's pressure. So its
gradient is made to carry on into those cells from their neighbours. A linear pressure does not feel that, nor does the
total mass. On a rigid wall, a vertex in a single cell leaves the rest of the solution as it is without that cell.
"""

import firedrake as fd
import ufl

from ...geometry.entities import cell_entities, cell_function, cells_per_facet, closure, nothing, union_over_ranks
from ...internals import owned_cells
from ...parallel import anywhere
from ..core.data import Expr


def cells_at_lone_vertices(mesh: fd.MeshGeometry) -> fd.Function | None:
    """1 on those cells and 0 on the others, or None if the mesh has none. Collective."""
    top, owned = mesh.topological_dimension, owned_cells(mesh)
    on_boundary, vertices = closure(mesh, cells_per_facet(mesh) == 1, top - 1), cell_entities(mesh, 0)[:owned]
    has_inner_edge = ~on_boundary[cell_entities(mesh, 1)[:owned]].all(axis=1)
    is_reached = nothing(mesh)
    is_reached[vertices[has_inner_edge]] = True
    is_chosen = ~union_over_ranks(mesh, is_reached)[vertices].all(axis=1)
    return cell_function(mesh, is_chosen, "at_lone_vertices") if anywhere(mesh.comm, is_chosen.any()) else None


def gradient_jumps(cells: fd.Function, viscosity: Expr, p: Expr, q: Expr) -> ufl.Form:
    """A penalty on the jumps of ∇p across the facets of some cells. It weighs at least their pressure mass over μ."""
    mesh = cells.function_space().mesh()
    weight = fd.avg(cells * abs(ufl.JacobianDeterminant(mesh)) / viscosity)
    return weight * fd.dot(fd.jump(fd.grad(p)), fd.jump(fd.grad(q))) * fd.dS(domain=mesh, degree=0)
