"""A condition on "rest": the part of a fluid's boundary that has no other condition, and no wall."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd

from ...geometry.entities import cells_per_facet
from ...geometry.groups import catalogue
from ...geometry.names import Where, boundary_facets, flattened, id_of_facets
from ..core.flow_conditions import NoSlip

REST = "rest"


class RestId(int):
    """The id of those facets. Messages and checkpoints name it as the user did."""

    def __repr__(self) -> str:
        return repr(REST)


def _is_rest(item: object) -> bool:
    return isinstance(item, str) and item == REST


def names_rest(mesh: fd.MeshGeometry, where: Where) -> bool:
    """A group of the mesh that has this name comes first."""
    return any(map(_is_rest, flattened(where))) and catalogue(mesh, mesh.topological_dimension - 1).find(REST) is None


def with_rest(mesh: fd.MeshGeometry, conditions: list[Any], walls: Sequence[Where] = ()) -> list[Any]:
    """The same conditions, with an id in place of "rest". A `NoSlip` that is left with no facets is dropped."""
    chosen = [condition for condition in conditions if names_rest(mesh, condition.where)]
    if not chosen:
        return conditions
    (condition, *others), kinds = chosen, [type(each).__name__ for each in chosen]
    if others:
        raise ValueError(f"Only one condition can be on {REST!r}, but {' and '.join(kinds)} are.")
    taken = [*walls, *(other.where for other in conditions if other is not condition)]
    group = id_of_facets(mesh, (cells_per_facet(mesh) == 1) & ~boundary_facets(mesh, taken))
    places = [item for item in flattened(condition.where) if not _is_rest(item)]
    places += [] if group is None else [RestId(group)]
    if not places and not isinstance(condition, NoSlip):
        raise ValueError(f"{kinds[0]}({REST!r}) has no facets, since all have another condition or a wall.")
    settled = replace(condition, where=places[0] if len(places) == 1 else places)
    return [settled if other is condition else other for other in conditions if places or other is not condition]


def rest_among(conditions: Sequence[Any], where: Where) -> Where:
    """For a result on "rest", the facets that some settled conditions took for it."""
    ids = [item for condition in conditions for item in flattened(condition.where) if isinstance(item, RestId)]
    if not ids or not any(map(_is_rest, flattened(where))):
        return where
    return [ids[0] if _is_rest(item) else item for item in flattened(where)]
