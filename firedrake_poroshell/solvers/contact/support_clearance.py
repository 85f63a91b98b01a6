"""Refuses a body whose supports hold it inside an obstacle."""

import firedrake as fd
import numpy as np

from ...algebra.constraints import FieldConstraints
from ...geometry.names import facet_nodes
from ...internals import owned_nodes
from ...models.contact.constrained_body import Contact
from ...models.contact.sites import Site
from ...models.core.data import Watch

TOLERANCE = 1e-6
"""A share of the body's size. An edge that lies on an obstacle does so only up to the error of the mesh."""


class SupportClearance:
    """The gap at those nodes of a site that cannot move along the obstacle's normal."""

    def __init__(self, model: Contact, site: Site, obstacle: int) -> None:
        space = model.spaces[model.displacements[0]]
        element = space.ufl_element().sub_elements[0] if space.value_shape else space.ufl_element()
        normal = list(site.normal) if space.value_shape else [site.normal]
        self._expression = fd.as_vector([site.gap, *site.position, *normal])
        self._values = fd.Function(fd.VectorFunctionSpace(model.mesh, element, dim=4 + len(normal)))
        self._watch, self._comm = Watch([self._expression], model.comm), model.comm
        self._nodes = np.arange(owned_nodes(space))
        if site.edges is not None:
            self._nodes = np.intersect1d(self._nodes, facet_nodes(space, site.edges))
        self._name = type(model.obstacles[obstacle]).__name__
        if len(model.obstacles) > 1:
            self._name += f" (obstacle {obstacle})"

    def require(self, constraints: FieldConstraints, prescribed: np.ndarray | None, size: float) -> None:
        if self._watch.changed():
            self._values.interpolate(self._expression)
            self._watch.settle()
        values = self._values.dat.data_ro
        gap, position, normal = values[:, 0], values[:, 1:4], values[:, 4:]
        if prescribed is not None:
            gap = gap + (normal * prescribed.reshape(normal.shape)).sum(axis=1)
        freedom = np.linalg.norm(constraints.free_part(normal.ravel()).reshape(normal.shape), axis=1)
        held = self._nodes[(freedom < 1e-8 * np.linalg.norm(normal, axis=1))[self._nodes]]
        worst = [(gap[node], position[node].round(9).tolist()) for node in held[np.argsort(gap[held])[:1]]]
        least, place = min(self._comm.allreduce(worst), default=(0.0, []))
        if least < -TOLERANCE * size:
            raise ValueError(
                f"The body starts inside the {self._name} at a support, which holds it there: by {-least:.4g} at "
                f"{tuple(place)}. A shell touches with its face, half a thickness from its midsurface. "
                "Move the obstacle or the support, or look at which side of the obstacle is solid."
            )
