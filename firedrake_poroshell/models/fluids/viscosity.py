"""The viscous stress of a Newtonian fluid, and of one that thins as it is sheared."""

from dataclasses import dataclass, fields

import firedrake as fd

from ..core.data import NON_NEGATIVE, POSITIVE, Data, Expr, checked
from ..core.model import Model


def viscous_work(viscosity: Expr, u: Expr, v: Expr) -> Expr:
    return 2 * viscosity * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))


@dataclass
class CarreauYasuda:
    """The viscosity μ = μ∞ + (μ₀ − μ∞) (1 + (λ γ̇)^a)^((n − 1)/a), at the shear rate γ̇ = √(2 ε:ε).

    Args:
        zero_shear: μ₀.
        infinite_shear: μ∞.
        relaxation_time: λ.
        power_index: n.
        transition: a. With 2 this is Carreau's law.

    Raises:
        ValueError: If a constant is not positive. The fluid raises it if μ₀ is below μ∞.
    """

    zero_shear: Data
    infinite_shear: Data
    relaxation_time: Data
    power_index: Data
    transition: Data = 2.0

    def __post_init__(self) -> None:
        for item in fields(self):
            setattr(self, item.name, checked(item.name, getattr(self, item.name), POSITIVE))

    def within(self, model: Model) -> "CarreauYasuda":
        """This law on a model's mesh, with its constants kept under watch there."""
        law = CarreauYasuda(*(model.datum(f.name, getattr(self, f.name), bounds=POSITIVE) for f in fields(self)))
        model.datum("zero_shear less infinite_shear", law.zero_shear - law.infinite_shear, bounds=NON_NEGATIVE)
        return law

    def excess(self, u: Expr) -> Expr:
        """μ − μ∞ in a flow."""
        strain_rate, a = fd.sym(fd.grad(u)), self.transition
        # With a below 2, the derivative would be infinite at rest.
        squared = 2 * self.relaxation_time**2 * fd.inner(strain_rate, strain_rate) + 1e-30
        return (self.zero_shear - self.infinite_shear) * (1 + squared ** (a / 2)) ** ((self.power_index - 1) / a)


def onward_shear_work(n: Expr, viscosity: Expr, u: Expr, v: Expr) -> Expr:
    """−μ (∇uᵀ n)·v. Beside the viscous work, it makes μ ∂u/∂n − p n the natural condition on a boundary."""
    return -viscosity * fd.dot(fd.dot(n, fd.grad(u)), v)
