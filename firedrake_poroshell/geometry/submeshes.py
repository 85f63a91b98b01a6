"""Parts of a mesh as meshes of their own: curved like the parent, linked to it, and with its names."""

from typing import NoReturn

import firedrake as fd
import numpy as np
from FIAT.reference_element import make_lattice
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from .. import internals
from ..internals import cell_points, local_cell_nodes, owned_nodes
from ..parallel import anywhere
from . import entities
from .entities import basis_at, cell_entities, cells_per_facet, point_count, require_simplices, scalar_element
from .groups import Groups, set_stratum, stratum
from .names import Where, select
from .snapshots import note_origin


def boundary_part(mesh: fd.MeshGeometry, where: Where) -> fd.MeshGeometry:
    """The chosen facets, on the boundary or inside, as a submesh of one dimension less.

    The parent's facet groups become its cell groups. Its boundary takes the ids and names of the parent's facets
    beside it, and the parent's curve groups (point groups, for a plane parent) become facet groups too.
    """
    require_simplices(mesh)
    dimension = mesh.topological_dimension - 1
    if dimension == 0:
        raise ValueError("boundary_part needs a mesh of triangles or tetrahedra, not of intervals.")
    if entities.is_periodic(mesh):
        # PETSc crashes on it.
        raise ValueError("The facets of a periodic mesh cannot be made a surface, as a wall or its shear stress needs.")
    facets = select(mesh, dimension, where)
    part = _submesh(mesh, facets, f"{mesh.name}_boundary")
    _inherit_groups(part, dimension)
    _inherit_groups(part, dimension - 1)
    _name_rim(part, facets)
    _guard_interior_facets(part)
    return part


@no_annotations
def subdomain(mesh: fd.MeshGeometry, where: Where) -> fd.MeshGeometry:
    """The chosen cells as a submesh, with the parent's ids and names.

    Args:
        mesh: Triangles or tetrahedra.
        where: An id, a name, a predicate on x, y, z that holds at all of a cell's vertices, or a list of these.

    Raises:
        ValueError: If the choice is unknown or empty, or the cells are not simplices.
        TypeError: If it is none of those kinds.
    """
    require_simplices(mesh)
    top = mesh.topological_dimension
    part = _submesh(mesh, select(mesh, top, where), f"{mesh.name}_subdomain")
    for dimension in range(max(top - 2, 0), top + 1):
        _inherit_groups(part, dimension)
    note_origin(part, mesh)
    return part


def outward_signs(part: fd.MeshGeometry) -> fd.Function:
    """±1 on each cell of a boundary part, such that sign · J[:, 0] × J[:, 1] points out of the parent.

    On the boundary of a plane mesh, sign · (J[1, 0], −J[0, 0]) does.
    """
    parent = part.submesh_parent
    if parent is None or not part.topological_dimension + 1 == parent.topological_dimension == part.geometric_dimension:
        raise ValueError("Only a boundary part of a volume mesh or of a plane mesh has an outward side.")
    if anywhere(part.comm, (cells_per_facet(parent)[parent_points(part)[cell_points(part)[:, -1]]] > 1).any()):
        raise ValueError(
            "Some of the chosen facets have cells on both sides, so neither side is outward. "
            "Choose facets on the boundary, or use a mesh of the fluid alone."
        )
    cells, vertices = (array[: internals.owned_cells(part)] for array in _place_in_parent(part, parent))
    corners = entities.cell_corners(parent)[cells]
    facet = np.take_along_axis(corners, vertices[:, :, None], axis=1)
    outward = facet.mean(axis=1, keepdims=True) - corners.mean(axis=1, keepdims=True)
    frame = np.concatenate([outward, facet[:, 1:] - facet[:, :1]], axis=1)
    return entities.cell_function(part, np.linalg.slogdet(frame)[0], "outward_signs")


def _submesh(parent: fd.MeshGeometry, cells: np.ndarray, name: str) -> fd.MeshGeometry:
    """What `fd.Submesh` makes, but with no groups, with the parent's actual coordinates, and for any overlap."""
    chosen = PETSc.DMLabel().create("chosen", comm=PETSc.COMM_SELF)
    chosen.setStratumIS(1, PETSc.IS().createGeneral(np.flatnonzero(cells).astype(PETSc.IntType), PETSc.COMM_SELF))
    plex, _ = parent.topology_dm.filter(label=chosen, value=1, ignoreHalo=False, sanitizeSubMesh=True, comm=parent.comm)
    plex.setName(f"{name}_topology")
    for label in ("Cell Sets", "Face Sets", "Edge Sets", "Vertex Sets"):
        plex.removeLabel(label)
    if parent.comm.size > 1:
        _classify_points(plex)
    flat = internals.submesh_from_plex(plex, parent, name)
    return with_coordinates(_restricted_coordinates(flat, parent), parent)


def with_coordinates(coordinates: fd.Function, parent: fd.MeshGeometry) -> fd.MeshGeometry:
    """A copy of a submesh of `parent`, at the positions that a function on that submesh gives."""
    part = fd.Mesh(coordinates, name=coordinates.function_space().mesh().name)
    part.submesh_parent = parent
    internals.copy_overlap(parent, part)
    return part


def _classify_points(plex: PETSc.DMPlex) -> None:
    """Sort points into core, owned and ghost, after filtering has handed some to other owners.

    A point stays in the core only if it was in the parent's, since kernels on the part also read the parent's halo.
    """
    ghost = np.zeros(plex.getChart()[1], dtype=bool)
    ghost[plex.getPointSF().getGraph()[1]] = True
    core = stratum(plex, internals.CORE, 1) & ~ghost
    for point in np.flatnonzero(ghost):
        core[plex.getTransitiveClosure(point, useCone=False)[0]] = False
    for label, points in {internals.CORE: core, internals.OWNED: ~core & ~ghost, internals.GHOST: ghost}.items():
        plex.removeLabel(label)
        set_stratum(plex, label, 1, np.flatnonzero(points))


def _guard_interior_facets(part: fd.MeshGeometry) -> None:
    """Where the parent's halo is too thin for `dS` on the part, Firedrake would silently read a cell that is absent."""

    def refuse(*_: object) -> NoReturn:
        raise ValueError(
            "dS on a boundary part needs a wider halo. Build the parent mesh with distribution_parameters="
            "{'overlap_type': (DistributedMeshOverlapType.VERTEX, 1)}, as read_mesh does."
        )

    if anywhere(part.comm, internals.lacks_neighbours(part)):
        internals.replace_interior_measure(part, refuse)


def parent_points(part: fd.MeshGeometry) -> np.ndarray:
    """The parent's number for each of the part's points."""
    points = part.topology_dm.getSubpointIS()
    return points.indices if points else np.empty(0, dtype=PETSc.IntType)


def parent_cells(part: fd.MeshGeometry) -> np.ndarray:
    """For each cell of the part, a parent cell that contains it."""
    return _place_in_parent(part, part.submesh_parent)[0]


def same_points(part: fd.MeshGeometry, other: fd.MeshGeometry) -> np.ndarray:
    """For each local point of a part, its number in `other`, or −1. That is its parent, or a sibling of its parent."""
    points = parent_points(part)
    if other is part.submesh_parent:
        return points
    in_other = np.full(point_count(other.submesh_parent), -1)
    in_other[parent_points(other)] = np.arange(len(parent_points(other)))
    return np.asarray(in_other[parent_points(part.submesh_parent)[points]])


def same_nodes(space: fd.FunctionSpace, other: fd.FunctionSpace) -> np.ndarray:
    """For each local node of a linear or quadratic Lagrange space on a part, the same node of `other`, or −1."""
    own, nodes = _node_of_point(space), np.full(internals.local_nodes(space), -1)
    points = same_points(space.mesh(), other.mesh())
    nodes[own[own >= 0]] = np.append(_node_of_point(other), -1)[points[own >= 0]]
    return nodes


def on_part(part: fd.MeshGeometry, mesh: fd.MeshGeometry, values: np.ndarray, name: str | None = None) -> fd.Function:
    """Scalars or vectors at a mesh's owned vertices, as a linear field on a part of it."""
    make_space = fd.VectorFunctionSpace if values.ndim > 1 else fd.FunctionSpace
    whole, field = (fd.Function(make_space(each, "CG", 1), name=name) for each in (mesh, part))
    whole.dat.data_wo[:] = values
    nodes = same_nodes(field.function_space(), whole.function_space())
    field.dat.data_wo_with_halos[:] = whole.dat.data_ro_with_halos[nodes]
    return field


def trace_matrix(space: fd.FunctionSpace, other: fd.FunctionSpace) -> PETSc.Mat:
    """The matrix that restricts the scalar space `other` to `space` on a part, whichever ranks own the nodes."""
    own, numbers = _node_of_point(space), np.append(internals.global_nodes(other), -1)[same_nodes(space, other)]
    at_points = entities.combine(space.mesh(), np.append(numbers, -1)[own], MPI.MAX)
    numbers[own[own >= 0]], count = at_points[own >= 0], owned_nodes(space)
    csr = np.arange(count + 1, dtype=PETSc.IntType), numbers[:count].astype(PETSc.IntType), np.ones(count)
    return PETSc.Mat().createAIJ([(count, None), (owned_nodes(other), None)], csr=csr, comm=space.comm)


def _node_of_point(space: fd.FunctionSpace) -> np.ndarray:
    nodes, cell_nodes = np.full(point_count(space.mesh()), -1), local_cell_nodes(space)
    for dimension, nodes_of in scalar_element(space).entity_dofs().items():
        for local in (local for local in nodes_of if nodes_of[local]):
            nodes[cell_entities(space.mesh(), dimension)[:, local]] = cell_nodes[:, nodes_of[local][0]]
    return nodes


def _place_in_parent(part: fd.MeshGeometry, parent: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """For each cell of the part, a parent cell that contains it, and which of that cell's vertices are its own."""
    points = parent_points(part)
    candidates = cell_entities(parent, part.topological_dimension)
    holder = np.zeros(point_count(parent), dtype=int)
    holder[candidates] = np.arange(len(candidates))[:, None]
    cells = holder[points[cell_points(part)[:, -1]]]
    same = points[cell_entities(part, 0)][:, :, None] == cell_entities(parent, 0)[cells][:, None, :]
    return cells, same.argmax(axis=2)


def _restricted_coordinates(flat: fd.MeshGeometry, parent: fd.MeshGeometry) -> fd.Function:
    outer = parent.coordinates.function_space()
    space = fd.FunctionSpace(flat, outer.ufl_element().reconstruct(cell=flat.ufl_cell()))
    outer_element, element = scalar_element(outer), scalar_element(space)
    # Values at a lattice determine the nodal values, whatever the element's variant.
    lattice = np.array(make_lattice(element.ref_el.get_vertices(), element.degree()))
    to_nodes = np.linalg.pinv(basis_at(element, lattice).T)
    barycentric = np.column_stack([1 - lattice.sum(axis=1), lattice])
    outer_vertices = np.array(outer_element.ref_el.get_vertices())

    cells, vertices = _place_in_parent(flat, parent)
    outer_values, nodes = entities.cell_values(parent.coordinates), local_cell_nodes(space)
    coordinates = fd.Function(space, name=f"{flat.name}_coordinates")
    values = coordinates.dat.data_wo_with_halos.reshape(-1, parent.geometric_dimension)
    for choice in np.unique(vertices, axis=0):
        alike = (vertices == choice).all(axis=1)
        weights = entities.snapped(to_nodes @ basis_at(outer_element, barycentric @ outer_vertices[choice]).T)
        values[nodes[alike]] = weights @ outer_values[cells[alike]]
    return coordinates


def _inherit_groups(part: fd.MeshGeometry, dimension: int) -> None:
    source, target = Groups(part.submesh_parent, dimension), Groups(part, dimension)
    points = parent_points(part)
    for group in source.ids:
        members = source.members(group)[points]
        if anywhere(part.comm, members.any()):
            target.add(group, members)
    # A name whose group lies elsewhere is kept without its id, which the rim may take for other entities.
    for name, ids in source.catalogue.names.items():
        target.catalogue.names[name] = tuple(group for group in ids if group in target.ids)
    target.catalogue.ambiguous.update(source.catalogue.ambiguous)


def _name_rim(part: fd.MeshGeometry, facets: np.ndarray) -> None:
    """Give the part's boundary the ids and names of the parent's facets that touch it from outside."""
    parent, dimension = part.submesh_parent, part.topological_dimension
    source, target = Groups(parent, dimension), Groups(part, dimension - 1)
    points = parent_points(part)
    rim = cells_per_facet(part) == 1
    for group in source.public_ids:
        members = entities.closure(parent, source.members(group) & ~facets, dimension)[points] & rim
        if not anywhere(part.comm, members.any()):
            continue
        new_id = group
        if group not in target.ids:
            target.add(group, members)
        elif anywhere(part.comm, (target.members(group) != members).any()):
            new_id = target.private_id(members)
            target.catalogue.ambiguous[group] = (
                f"the mesh has a group of dimension {dimension - 1} and another of dimension {dimension} with this id, "
                "and they meet this part in different places. Use a name or a predicate"
            )
        for name in source.names_of(group):
            target.catalogue.add(name, new_id)
