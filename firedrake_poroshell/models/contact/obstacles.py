"""Rigid, frictionless obstacles."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ...geometry.names import Where
from ..core.data import POSITIVE, Bounds, Data, Expr, as_expression, checked
from ..core.model import Model

# Unlike a load, a datum with bounds is examined at every change, and a State keeps the value that it had.
PLACED = Bounds("finite", np.isfinite)
DIRECTION = Bounds("a vector other than zero", lambda vectors: np.asarray(vectors.any(axis=-1)))


@dataclass
class Plane:
    """A rigid half-space through a `point`. Its `normal` points out of it, to the side where the shell belongs.

    Args:
        where: Edges of the boundary that alone can touch it, as in Signorini's problem.
        seals: Whether it stops the pore fluid where a face touches it.
    """

    point: Data
    normal: Data
    _: KW_ONLY
    where: Where | None = None
    seals: bool = False

    def __post_init__(self) -> None:
        self.point = checked("The plane's point", self.point, shape=(3,))
        self.normal = checked("The plane's normal", self.normal, DIRECTION, (3,))

    def gap_and_gradient(self, model: Model, x: Expr) -> tuple[Expr, Expr]:
        normal = model.datum("The plane's normal", self.normal, (3,), DIRECTION)
        return fd.dot(x - model.datum("The plane's point", self.point, (3,), PLACED), normal), normal


@dataclass
class Sphere:
    """A rigid ball of some `center` and `radius`, or if `hollow` a cavity with the shell inside.

    `where` and `seals` are as for `Plane`. A radius that is not positive raises a ValueError.
    """

    center: Data
    radius: Data
    _: KW_ONLY
    hollow: bool = False
    where: Where | None = None
    seals: bool = False

    def __post_init__(self) -> None:
        self.center = checked("The sphere's center", self.center, shape=(3,))
        self.radius = checked("The sphere's radius", self.radius, POSITIVE)

    def gap_and_gradient(self, model: Model, x: Expr) -> tuple[Expr, Expr]:
        ray = x - model.datum("The sphere's center", self.center, (3,), PLACED)
        distance, sign = fd.sqrt(fd.dot(ray, ray)), -1 if self.hollow else 1
        radius = model.datum("The sphere's radius", self.radius, bounds=POSITIVE)
        return sign * (distance - radius), sign * ray / fd.conditional(distance > 0, distance, 1)


@dataclass
class Obstacle:
    """The rigid solid in which `gap`, a Python function of x, y and z that returns UFL, is negative.

    The gap need not be a distance. `where` and `seals` are as for `Plane`.
    """

    gap: Callable[[Expr, Expr, Expr], Expr]
    _: KW_ONLY
    where: Where | None = None
    seals: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.gap, ufl.core.expr.Expr) or not callable(self.gap):
            raise TypeError("An Obstacle needs a function of position, such as `lambda x, y, z: z - x**2`.")

    def gap_and_gradient(self, model: Model, x: Expr) -> tuple[Expr, Expr]:
        point = ufl.variable(x)
        gap = as_expression("The obstacle's gap", self.gap(point[0], point[1], point[2]))
        gradient = expand_derivatives(ufl.diff(gap, point))
        if isinstance(gradient, ufl.classes.Zero):
            raise ValueError("The obstacle's gap must depend on its arguments x, y and z, or it has no normal.")
        return (
            model.datum("The obstacle's gap", gap, bounds=PLACED),
            model.datum("The gradient of the obstacle's gap", gradient, (3,)),
        )


AnyObstacle = Plane | Sphere | Obstacle
