"""A fluid's pressure follows a nonlinear shell, and the fluid fills the volume that the shell truly sweeps.

The linear terms have the area vector of the undeformed wall. These add what the deformation changes in it.
"""

from collections.abc import Callable

import firedrake as fd
import ufl

from ..core.data import Expr
from ..core.model import Model
from ..shells.finite.element import FiniteHybridElement


def add_following(model: Model, element: FiniteHybridElement, stress: str, push: Callable[[Expr], Expr]) -> None:
    """`push` takes the field `stress` to a pressure along the wall's normal."""
    u, dx = model.solution["displacement"], element.pressure_dx
    gain = element.area_vector(u) - element.area_normal

    def work(pressure: Expr, velocity: Expr) -> ufl.Form:
        return -push(pressure) * fd.dot(gain, velocity) * dx

    model.nonlinear["displacement"] += work(model.solution[stress], model.test["displacement"])
    model.nonlinear[stress] += work(model.test[stress], model.rate["displacement"])
