"""The faces and edges at which a body can touch an obstacle, and how the gap is discretised on each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from FIAT.quadrature import GaussLobattoLegendreQuadratureLineRule
from FIAT.reference_element import ufc_simplex

from ...geometry.entities import cells_per_facet
from ...geometry.groups import Groups
from ...geometry.names import Where, facet_ids, facet_nodes, select
from ...geometry.quadrature import corner_measure, custom_scheme
from ...internals import owned_nodes
from ...parallel import anywhere
from ..core.data import Expr
from ..core.model import Model
from ..core.supports import Clamped, Diaphragm, SimplySupported, Symmetry
from ..core.terms import Fields, Linear, combine
from ..shells.finite.element import FiniteHybridElement
from ..shells.membrane import Membrane
from ..shells.shell import Shell
from ..shells.thesis_elements import KhenferElement
from .obstacles import AnyObstacle


@dataclass
class Site:
    """The constraints ∫ (gap + normal · motion) φ ≥ 0, one for each basis function φ of a space.

    Attributes:
        position: The point that may touch, in space.
        gap: The distance to the obstacle before any displacement, to first order.
        normal: The direction in which the obstacle pushes. On a membrane it is the sign of its z component.
        motion: The displacement of the point that may touch.
        density: A factor on `measure`.
        gap_measure: Integrates `gap`, if `measure` does not.
        edges: Where the site is, if it is not a face.
        side: On a shell's face, −1 for the inner one and 1 for the outer.
    """

    space: fd.FunctionSpace
    position: Expr
    gap: Expr
    normal: Expr
    motion: Callable[[Fields], Linear]
    measure: ufl.Measure
    density: Expr = 1
    gap_measure: ufl.Measure | None = None
    edges: Where | None = None
    side: Expr = 0

    def opening(self, fields: Fields) -> Linear:
        """What a displacement adds to the gap."""
        return {name: fd.inner(self.normal, share) for name, share in self.motion(fields).items()}


def sites_of(contact: Model, body: Shell | Membrane, obstacle: AnyObstacle, near: fd.Function | None) -> list[Site]:
    """The obstacle's data become those of `contact`. A nonlinear shell's gaps are linearised `near` a displacement."""
    if obstacle.where is not None:
        _require_boundary(body.mesh, obstacle.where)
    if isinstance(body, Membrane):
        return [_membrane_site(contact, body, obstacle)]
    if obstacle.where is not None:
        return _rims(contact, body, obstacle, obstacle.where, near)
    # Means over a face would let a shell that stands on its edge sink by a part of a cell.
    free = _free_edges(body)
    return [_face(contact, body, obstacle, near), *([] if free is None else _rims(contact, body, obstacle, free, near))]


def _require_boundary(mesh: fd.MeshGeometry, where: Where) -> None:
    if anywhere(mesh.comm, (select(mesh, 1, where) & (cells_per_facet(mesh) > 1)).any()):
        raise ValueError(f"{where!r} has edges inside the surface, but an obstacle's `where` must lie on its boundary.")


def _normalised(gap: Expr, gradient: Expr) -> tuple[Expr, Expr]:
    """With a unit gradient the multiplier is a pressure. Where there is no gradient, nothing can be pushed."""
    size = fd.sqrt(fd.inner(gradient, gradient))
    size = fd.conditional(size > 0, size, 1)
    return gap / size, gradient / size


def _membrane_site(contact: Model, membrane: Membrane, obstacle: AnyObstacle) -> Site:
    mesh, where = membrane.mesh, obstacle.where
    position = fd.as_vector([*fd.SpatialCoordinate(mesh), 0])
    gap, gradient = obstacle.gap_and_gradient(contact, position)
    if where is not None:
        space, measure = fd.FunctionSpace(mesh, "CG", membrane.degree), _at_nodes(mesh, where, membrane.degree)
    else:
        space, measure = fd.FunctionSpace(mesh, *(("CG", 1) if membrane.degree == 2 else ("DG", 0))), membrane.dx

    def motion(fields: Fields) -> Linear:
        return {"displacement": fields["displacement"]}

    return Site(space, position, *_normalised(gap, gradient[2]), motion, measure, edges=where)


def _moved(
    contact: Model, shell: Shell, obstacle: AnyObstacle, near: fd.Function, side: Expr | None
) -> tuple[Expr, Expr, Expr, Callable[[Fields], Linear], Expr]:
    """A site's position, gap, normal, motion and side, on a shell that has a large displacement."""
    element = shell.element
    assert isinstance(element, FiniteHybridElement)
    # The obstacle's data must not depend on the solution.
    given = obstacle.gap_and_gradient(contact, element.position)
    middle, area = element.position + near, element.area_vector(near)

    def at(point: Expr) -> tuple[Expr, Expr]:
        gap, gradient = (ufl.replace(item, {element.position: point}) for item in given)
        return _normalised(gap, gradient)

    side = fd.conditional(fd.dot(area, at(middle)[1]) > 0, -1.0, 1.0) if side is None else side
    arm = side * shell.thickness / 2 * area / fd.sqrt(fd.dot(area, area))
    gap, normal = at(middle + arm)

    def motion(fields: Fields) -> Linear:
        change = fields["displacement"]
        return {"displacement": change - side * shell.thickness / 2 * element.tilt(near, change)}

    return middle + arm, gap - fd.dot(normal, motion({"displacement": near})["displacement"]), normal, motion, side


def _face(contact: Model, shell: Shell, obstacle: AnyObstacle, near: fd.Function | None) -> Site:
    """The face that looks at the obstacle."""
    surface, element = shell.surface, shell.element
    if near is None:
        _, away = obstacle.gap_and_gradient(contact, surface.shape)
        side = fd.conditional(fd.dot(surface.normal, away) > 0, -1.0, 1.0)
        position = surface.shape + side * shell.thickness / 2 * surface.normal
        gap, normal = _normalised(*obstacle.gap_and_gradient(contact, position))
        motion: Callable[[Fields], Linear] = partial(shell.face_displacement, side=side)
    else:
        position, gap, normal, motion, side = _moved(contact, shell, obstacle, near, None)
    # There must be fewer constraints than normal displacements. All of these bases are non-negative.
    family = ("DG", 0) if isinstance(element, KhenferElement) or element.degree == 2 else ("DG", 1)
    if element.degree == 1 and not isinstance(element, KhenferElement):
        family = ("CG", 1)
    space = fd.FunctionSpace(shell.mesh, *family, variant="equispaced")
    site = Site(space, position, gap, normal, motion, shell.dx, side=side)
    if isinstance(element, KhenferElement):
        # The thesis integrates over the chart, and interpolates the obstacle linearly.
        site.density = element.per_chart_area
        site.gap_measure = corner_measure(shell.mesh)
    return site


def _rims(contact: Model, shell: Shell, obstacle: AnyObstacle, where: Where, near: fd.Function | None) -> list[Site]:
    """The edges of both faces. Either may touch first, and together they carry a moment."""
    surface, element = shell.surface, shell.element
    space, measure = fd.FunctionSpace(shell.mesh, "CG", element.degree), _at_nodes(shell.mesh, where, element.degree)
    tangent = fd.cross(surface.normal, fd.FacetNormal(shell.mesh))

    def rim(side: Expr) -> Site:
        if near is not None:
            return Site(space, *_moved(contact, shell, obstacle, near, side)[:4], measure, edges=where)
        arm = side * shell.thickness / 2 * surface.normal

        def motion(fields: Fields) -> Linear:
            turn = {name: fd.cross(axis, arm) for name, axis in element.edge_rotation(fields, tangent).items()}
            return combine((1, {"displacement": fields["displacement"]}), (1, turn))

        gap, normal = _normalised(*obstacle.gap_and_gradient(contact, surface.shape + arm))
        return Site(space, surface.shape + arm, gap, normal, motion, measure, edges=where)

    return [rim(fd.Constant(side)) for side in (-1.0, 1.0)]


def _free_edges(shell: Shell) -> int | None:
    """An id for the edges of the boundary that have no support, if there are any."""
    mesh = shell.mesh
    free = cells_per_facet(mesh) == 1
    for condition in shell.bcs:
        if isinstance(condition, Clamped | SimplySupported | Symmetry | Diaphragm):
            free &= ~select(mesh, 1, condition.where)
    return Groups(mesh, 1).private_id(free) if anywhere(mesh.comm, free.any()) else None


def idle_nodes(body: Shell | Membrane, site: Site) -> np.ndarray:
    """The nodes of a site's space that carry no constraint: those off its edges, and those that a support fixes."""
    if site.edges is None:
        return np.zeros(0, dtype=int)
    live = facet_nodes(site.space, site.edges)
    for condition in body.bcs:
        if isinstance(condition, Clamped | SimplySupported):
            live = np.setdiff1d(live, facet_nodes(site.space, condition.where))
    return np.setdiff1d(np.arange(owned_nodes(site.space)), live)


def _at_nodes(mesh: fd.MeshGeometry, where: Where, degree: int) -> ufl.Measure:
    """Lobatto's points are the nodes of an edge, so each constraint holds at a point, and corners are among them."""
    lobatto = GaussLobattoLegendreQuadratureLineRule(ufc_simplex(1), degree + 1)
    rule = custom_scheme(f"lobatto {degree}", lobatto.get_points(), lobatto.get_weights())
    return fd.ds(facet_ids(mesh, where), domain=mesh, degree=2 * degree - 1, scheme=rule)
