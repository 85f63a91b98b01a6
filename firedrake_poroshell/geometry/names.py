"""Choosing facets and cells by id, by name or by position. Every function here is collective."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import FIAT
import firedrake as fd
import numpy as np

from ..parallel import anywhere, errors_on_all_ranks
from . import entities
from .entities import cell_corners, cell_entities, cells_per_facet, nothing, require_mesh
from .groups import Groups, readable
from .motion.displaced import displaced

Where: TypeAlias = int | str | Callable[..., Any] | Sequence["Where"]
"""An id, a name, "on_boundary", a predicate `lambda x, y, z: ...` on arrays of positions, or a list of these."""


def facet_ids(mesh: fd.MeshGeometry, where: Where) -> tuple[int, ...]:
    """Ids for `ds` and `DirichletBC` that cover each chosen facet once. A group is added to the mesh if need be.

    Args:
        mesh: A Firedrake mesh that is not extruded.
        where: An id, a name, "on_boundary", a predicate on x, y, z, or a list of these. A predicate chooses the
            boundary facets all of whose vertices satisfy it.

    Raises:
        ValueError: If the choice is unknown, ambiguous or empty.
        TypeError: If it is none of those kinds.
    """
    require_mesh(mesh)
    groups = Groups(mesh, mesh.topological_dimension - 1)
    ids = _disjoint_ids(groups, where)
    groups.register_ids()
    return ids


def id_of_facets(mesh: fd.MeshGeometry, facets: np.ndarray) -> int | None:
    """An id for `ds` that covers a set of facets, such as `select` gives, or None if the set is empty."""
    if not anywhere(mesh.comm, facets.any()):
        return None
    groups = Groups(mesh, mesh.topological_dimension - 1)
    group = groups.private_id(facets)
    groups.register_ids()
    return group


def boundary_facets(mesh: fd.MeshGeometry, places: Sequence[Where]) -> np.ndarray:
    """The set of the boundary's facets that lie in any of some places."""
    facets = nothing(mesh)
    for where in places:
        facets |= select(mesh, mesh.topological_dimension - 1, where)
    return facets & (cells_per_facet(mesh) == 1)


def cell_ids(mesh: fd.MeshGeometry, where: Where) -> tuple[int, ...]:
    """Ids for `dx` that cover each chosen cell once. A predicate chooses the cells all of whose vertices satisfy it."""
    require_mesh(mesh)
    return _disjoint_ids(Groups(mesh, mesh.topological_dimension), where)


def facet_nodes(space: fd.FunctionSpace, where: Where) -> np.ndarray:
    """The local nodes, halo included, in the closure of the chosen facets, which may be interior ones."""
    mesh = space.mesh()
    dimension = mesh.topological_dimension - 1
    return entities.nodes_on(space, entities.closure(mesh, select(mesh, dimension, where), dimension))


def select(mesh: fd.MeshGeometry, dimension: int, where: Where) -> np.ndarray:
    """The chosen facets or cells, as a boolean array over the local DMPlex points."""
    require_mesh(mesh)
    groups = Groups(mesh, dimension)
    ids, others = _resolve(groups, where)
    return groups.union(ids) | others


def found_in(meshes: Sequence[fd.MeshGeometry], where: Where) -> list[list[Where]]:
    """For each of some subdomains, the items of a choice of facets that it has. Each item must lie in one."""
    found: list[list[Where]] = [[] for _ in meshes]
    for item in list(flattened(where)) or [where]:
        refusals = []
        for mesh, items in zip(meshes, found, strict=True):
            try:
                select(mesh, mesh.topological_dimension - 1, item)
                items.append(item)
            except ValueError as refusal:
                refusals.append(str(refusal))
        if len(refusals) == len(meshes):
            raise ValueError(" In the outer fluid: ".join(refusals))
    return found


def groups_left_out(mesh: fd.MeshGeometry, places: Sequence[Where]) -> list[str]:
    """For a message, the groups that have boundary facets in none of the places. Smaller groups are named first."""
    dimension = mesh.topological_dimension - 1
    groups, left = Groups(mesh, dimension), (cells_per_facet(mesh) == 1) & ~boundary_facets(mesh, places)
    ghosts = mesh.topology_dm.getPointSF().getGraph()[1] if mesh.comm.size > 1 else []
    sizes = {group: mesh.comm.allreduce(np.delete(groups.members(group), ghosts).sum()) for group in groups.public_ids}
    words = []
    for group in sorted(sizes, key=sizes.__getitem__):
        members = groups.members(group)
        if anywhere(mesh.comm, (members & left).any()):
            names = sorted(groups.names_of(group), key=lambda name: len(groups.catalogue.names[name]))
            part = "part of " if anywhere(mesh.comm, (members & ~left).any()) else ""
            words.append(part + (f"{readable(names[0])!r} (id {group})" if names else f"id {group}"))
            left &= ~members
    return words


def _disjoint_ids(groups: Groups, where: Where) -> tuple[int, ...]:
    ids, others = _resolve(groups, where)
    union = groups.union(ids)
    overlapping = sum(groups.members(group).sum() for group in ids) > union.sum()
    if anywhere(groups.mesh.comm, overlapping or others.any()):
        return (groups.private_id(union | others),)
    return tuple(ids)


def _resolve(groups: Groups, where: Where) -> tuple[list[int], np.ndarray]:
    """Split a choice into existing groups and the entities that are chosen by other means."""
    mesh, ids, others = groups.mesh, set(), nothing(groups.mesh)
    items = list(flattened(where))
    if not items:
        raise _refusal(groups, f"An empty list chooses no {_noun(groups)}s.")
    for item in items:
        if callable(item):
            chosen = _satisfying(groups, item)
            if not anywhere(mesh.comm, chosen.any()):
                raise _refusal(groups, _explain_empty_predicate(groups))
            others |= chosen
        elif isinstance(item, str) and item == "on_boundary" and _noun(groups) == "facet":
            chosen = cells_per_facet(mesh) == 1
            if not anywhere(mesh.comm, chosen.any()):
                raise _refusal(groups, "The mesh is closed, so 'on_boundary' chooses nothing.")
            others |= chosen
        elif isinstance(item, str):
            ids.update(_ids_of_name(groups, item))
        elif isinstance(item, Integral) and not isinstance(item, bool):
            ids.add(_checked_id(groups, int(item)))
        else:
            raise TypeError(
                f"Choose {_noun(groups)}s by an integer id, a name, a function of position such as "
                f"`lambda x, y, z: z < 1e-9`, or a list of these, not by {item!r}."
            )
    return sorted(ids), others


def flattened(where: object) -> Iterator[Any]:
    if isinstance(where, list | tuple | set | frozenset | range) or (isinstance(where, np.ndarray) and where.ndim):
        for item in where:
            yield from flattened(item)
    else:
        yield where


def _ids_of_name(groups: Groups, name: str) -> list[int]:
    ids = groups.catalogue.find(name)
    if ids is None:
        hint = f" For the id, pass the integer {name}." if name.isdecimal() and int(name) in groups.ids else ""
        raise _refusal(groups, f"No group of {_noun(groups)}s is named {name!r}.{hint}")
    filled = [group for group in ids if group in groups.ids]
    if not filled:
        raise _refusal(groups, f"The group {name!r} has no {_noun(groups)}s in this mesh.")
    return filled


def _checked_id(groups: Groups, group: int) -> int:
    if group in groups.catalogue.ambiguous:
        raise _refusal(groups, f"The id {group} is ambiguous: {groups.catalogue.ambiguous[group]}.")
    if group not in groups.ids:
        raise _refusal(groups, f"No {_noun(groups)}s have the id {group}.")
    return group


def _satisfying(groups: Groups, predicate: Callable[..., Any]) -> np.ndarray:
    mesh, dimension = groups.mesh, groups.dimension
    points = cell_entities(mesh, dimension)
    eligible = cells_per_facet(mesh)[points] == 1 if _noun(groups) == "facet" else np.ones(points.shape, bool)
    cells, local = np.nonzero(eligible)
    vertices = np.array([v for _, v in sorted(FIAT.ufc_cell(mesh.ufl_cell()).get_topology()[dimension].items())])
    with displaced(mesh, None):
        corners = cell_corners(mesh)[cells[:, None], vertices[local]]
    chosen = nothing(mesh)
    with errors_on_all_ranks(mesh.comm):
        if len(cells):
            satisfied = holds_at(predicate, corners.reshape(-1, corners.shape[2])).reshape(corners.shape[:2])
            chosen[points[cells, local]] = satisfied.all(axis=1)
    return entities.union_over_ranks(mesh, chosen)


def holds_at(predicate: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    """Call with as many coordinates as the predicate takes; a plane mesh lies at z = 0."""
    columns = list(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T)
    parameters = inspect.signature(predicate).parameters.values()
    required = sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
    count = required or points.shape[1]
    if not min(2, points.shape[1]) <= count <= 3:
        raise TypeError(f"A predicate takes the coordinates as x, y, z or x, y, but this one has {count} argument(s).")
    try:
        answer = np.asarray(predicate(*columns[:count]))
    except (TypeError, ValueError):
        # `and`, `or`, chained comparisons and the math module work only on single numbers.
        answer = np.array([predicate(*point) for point in zip(*columns[:count], strict=True)])
    if answer.dtype != bool or answer.shape not in ((), (len(points),)):
        raise TypeError(
            f"A predicate must return True or False for each point, but this one returned {answer.dtype} values "
            f"of shape {answer.shape} for {len(points)} points. Compare, as in `abs(z - 1) < 1e-9`."
        )
    return np.broadcast_to(answer, len(points))


def _explain_empty_predicate(groups: Groups) -> str:
    points = cell_corners(groups.mesh).reshape(-1, groups.mesh.geometric_dimension)
    boxes = np.array(groups.mesh.comm.allgather([points.min(0, initial=np.inf), points.max(0, initial=-np.inf)]))
    limits = zip("xyz", boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0), strict=False)
    extent = ", ".join(f"{low:.6g} <= {axis} <= {high:.6g}" for axis, low, high in limits)
    noun = "boundary facet" if _noun(groups) == "facet" else "cell"
    return f"The predicate holds at all the vertices of no {noun}. The mesh spans {extent}."


def _noun(groups: Groups) -> str:
    return "cell" if groups.dimension == groups.mesh.topological_dimension else "facet"


def _refusal(groups: Groups, reason: str) -> ValueError:
    names = [repr(readable(name)) for name, ids in groups.catalogue.names.items() if set(ids) & set(groups.ids)]
    listed_ids = ", ".join(map(str, groups.public_ids)) or "none"
    message = f"{reason} The {_noun(groups)} names are: {', '.join(names) or 'none'}. The ids are: {listed_ids}."
    if unused := groups.catalogue.unused_arrays:
        message += (
            f" The file also has the arrays {', '.join(map(repr, unused))}: read_mesh(path, ids=...) chooses one."
        )
    if not groups.public_ids:
        message += " A predicate on position, such as `lambda x, y, z: z < 1e-9`, needs no groups."
    return ValueError(message)
