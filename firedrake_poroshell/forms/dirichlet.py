"""A model's constraints as Firedrake's own conditions, which follow their data, and which multigrid can coarsen."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ..geometry.groups import Groups
from ..geometry.names import facet_nodes
from ..models.core.model import Constraint
from ..parallel import anywhere


class NodeCondition(fd.DirichletBC):
    """For nodes that make up no group of facets, as on a shell's face or at its corners."""

    def __init__(self, space: fd.FunctionSpace, value: object, nodes: np.ndarray) -> None:
        super().__init__(space, value, ())
        self.nodes = nodes

    def reconstruct(self, *arguments: Any, **changes: Any) -> fd.DirichletBC | None:
        made = super().reconstruct(*arguments, **changes)
        if made is not None:
            if made.function_space().mesh().unique() is not self.function_space().mesh().unique():
                raise ValueError("A condition at nodes that make up no group of facets cannot move to another mesh.")
            made.nodes = self.nodes
        return made


def dirichlet_conditions(space: fd.FunctionSpace, constraint: Constraint) -> list[fd.DirichletBC]:
    value = constraint.value
    datum: Any = 0 if value is None else value.expression if hasattr(value, "expression") else value()
    make = _maker(space, constraint.nodes)
    held = None if constraint.directions is None else (constraint.directions**2).sum(axis=-2)
    if held is not None and (held.ndim > 1 or anywhere(space.comm, np.abs(held - held.round()).max() > 1e-12)):
        if constraint.normal is None:
            raise ValueError(
                f"A DirichletBC cannot hold {constraint.field!r} in a direction that is not along an axis."
            )
        held = None
    if held is None:
        return [make(space, datum)]
    return [make(space.sub(i), 0 if value is None else datum[i]) for i in np.flatnonzero(held > 0.5).tolist()]


def _maker(space: fd.FunctionSpace, nodes: np.ndarray) -> Callable[[fd.FunctionSpace, object], fd.DirichletBC]:
    mesh = space.mesh().unique()
    groups = Groups(mesh, mesh.topological_dimension - 1).public_ids
    ids = [i for i in groups if not anywhere(space.comm, not np.isin(facet_nodes(space, i), nodes).all())]
    if ids and not anywhere(space.comm, not np.array_equal(np.unique(nodes), np.unique(space.boundary_nodes(ids)))):
        return lambda part, datum: fd.DirichletBC(part, datum, ids)
    return lambda part, datum: NodeCondition(part, datum, nodes)
