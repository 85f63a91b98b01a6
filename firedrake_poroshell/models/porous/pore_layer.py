"""Biot's and Darcy's terms in one layer of a shell, whose pressure and flux are polynomials through its thickness."""

import math
from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from ...compiler import monomial
from ..core.data import Expr, largest
from ..core.materials import Pores
from ..core.model import Model
from ..core.terms import Fields, Linear, total
from ..materials.section import Layer, summed
from ..shells.finite.layer_law import Saturation
from ..shells.shell import Shell
from .closures import closure_named
from .thickness_modes import ThicknessModes

PRESSURE, NORMAL_FLUX, TANGENTIAL_FLUX = "pore_pressure_modes", "normal_flux_modes", "tangential_flux_modes"


class PoreLayer:
    """Its fields have the names `pressure`, `across` and `along`.

    Attributes:
        resistance: To a flux across it.
        count_along: The number of the tangential flux's modes.
        components: Where its modes lie in each of the wall's fields.
    """

    components: dict[str, np.ndarray]

    def __init__(
        self, wall: Model, shell: Shell, layer: Layer, pores: Pores, closure: str, modes: ThicknessModes
    ) -> None:
        if not isinstance(pores, Pores):
            raise TypeError(f"BiotShell needs Pores, but {layer.label}pores are a {type(pores).__name__}.")
        if pores.permeability.ufl_shape:
            owner = layer.label or "A shell's "
            raise ValueError(f"{owner}permeability is a scalar. Use normal_permeability for that across the wall.")
        self.shell, self.layer, self.modes, self.thickness = shell, layer, modes, layer.thickness
        self.pressure, self.across, self.along = (layer.prefix + n for n in (PRESSURE, NORMAL_FLUX, TANGENTIAL_FLUX))
        self.pores = pores = pores.within(wall, layer.label)
        self.closure = closure_named(closure, wall, layer.sheet, pores)
        across = pores.normal_permeability
        self.normal_permeability = pores.permeability if across is None else across
        self.resistance = pores.viscosity / self.normal_permeability * self.thickness
        # A thin layer drains across the wall long before it does along it, unless the permeabilities differ widely.
        is_laminated = across is not None and largest(pores.permeability / across, shell.mesh) > 10
        self.count_along = len(modes.pressure) if is_laminated else modes.degree + 1

    def add_terms(self, wall: Model, dx: ufl.Measure) -> None:
        self.arguments = p, w = wall.trial[self.pressure], wall.test[self.pressure]
        for mode, swelling in [] if self.shell.is_nonlinear else self._swelling(wall.trial):
            # With w[mode], each mode would need a kernel of its own.
            chosen = fd.dot(fd.Constant(np.eye(len(w))[mode]), w)
            wall.damping.add_coupling(lambda a, b: -a * b * dx, {self.pressure: chosen}, swelling)
        wall.storage[self.pressure, self.pressure] += -self.closure.capacity * self.product(p, w) * dx
        self._add_darcy_terms(wall, dx)

    def _swelling(self, fields: Fields) -> list[tuple[int, Linear]]:
        """Terms of the integrals of α̃ : ε times the pressure's first modes, each with its mode."""
        e, element = self.thickness, self.shell.element
        terms = [(0, monomial(1, e, 1), element.membrane_strain)]
        terms += [(1, monomial(1 / 6, e, 2), element.bending_strain)] * (len(self.modes.pressure) > 1)
        terms += [(0, self.layer.moment(1), element.bending_strain)] * self.shell.section.is_layered
        return [
            (mode, {name: self.closure.uptake(weight * share) for name, share in strain(fields).items()})
            for mode, weight, strain in terms
        ]

    def product(self, p: Expr, w: Expr) -> Expr:
        """The integral of p w through the thickness."""
        return self.thickness * fd.dot(fd.Constant(self.modes.pressure_mass) * p, w)

    def _add_darcy_terms(self, wall: Model, dx: ufl.Measure) -> None:
        e, pores, modes, surface = self.thickness, self.pores, self.modes, self.shell.surface
        (_, w), across, along, trial, test = self.arguments, self.across, self.along, wall.trial, wall.test
        normal_work = fd.dot(fd.Constant(modes.flux_mass) * trial[across], test[across])
        wall.damping[across, across] += self.resistance * normal_work * dx
        wall.damping[self.pressure, across] += -fd.dot(fd.Constant(modes.divergence) * trial[across], w) * dx
        if (force := pores.body_force) is not None:
            n = surface.normal
            wall.loads[across] += e * fd.dot(force, n) * fd.dot(fd.Constant(modes.mean_flux), test[across]) * dx
            wall.loads[along] += fd.dot(force, fd.cross(n, test[along][0, :])) * dx

        # The tangential unknown is the flux times the thickness, which is what stays continuous where e varies.
        tangential_work = fd.inner(self.tangential_mass * trial[along], test[along])
        wall.damping[along, along] += pores.viscosity / pores.permeability / e * tangential_work * dx
        gradient, jacobian = fd.grad(trial[along]), fd.Jacobian(surface.mesh)
        twist = fd.dot(fd.dot(gradient, jacobian[:, 1]), jacobian[:, 0]) - fd.dot(
            fd.dot(gradient, jacobian[:, 0]), jacobian[:, 1]
        )
        divergence = surface.signs * twist / abs(ufl.JacobianDeterminant(surface.mesh))
        mass = fd.Constant(modes.pressure_mass[:, : len(divergence)])
        wall.damping[self.pressure, along] += -fd.dot(mass * divergence, w) * dx

    @property
    def tangential_mass(self) -> Expr:
        return fd.Constant(self.modes.pressure_mass[: self.count_along, : self.count_along])

    def swelling_work(self) -> Expr:
        """Only the mean and the slope of the pressure strain a layer."""
        p, w = self.arguments
        straining = fd.as_vector([p[mode] if mode < 2 else 0 for mode in range(len(p))])
        return self.closure.swelling_storage * self.product(straining, w)

    def content(self, fields: Fields) -> Expr:
        """The fluid that it has taken up, per area. That of a nonlinear shell's straining is left out."""
        stored = self.closure.capacity * self.thickness * fields[self.pressure][0]
        if self.shell.is_nonlinear:
            return stored
        return stored + summed([total(swelling) for mode, swelling in self._swelling(fields) if mode == 0])

    @property
    def saturation(self) -> Saturation | None:
        """What a nonlinear shell feels of its pores. An incompressible skeleton feels nothing."""
        if not self.layer.sheet.seeks_volume(True):
            return None
        return Saturation(
            self.pores.biot, self.closure.swelling, self.components[PRESSURE][: min(self.modes.degree, 2) + 1]
        )

    def drained_share(self, step: float) -> float:
        """The least share of its thickness that drains in one step."""
        draining_time = largest(self.resistance * self.closure.capacity * self.thickness, self.shell.mesh)
        return math.sqrt(step / draining_time) if draining_time > 0 else math.inf

    def legendre_part(self, pressure: Expr) -> Expr:
        return fd.as_vector([pressure[mode] for mode in range(self.modes.degree + 1)])

    def profile(self, weights: np.ndarray, fields: Fields) -> Expr:
        """The product of some weights with the pressure's Legendre coefficients."""
        profile = fd.dot(fd.Constant(weights @ self.modes.pressure.T), fields[self.pressure])
        if not self.modes.has_layers:
            return profile
        remainder = fd.dot(fd.Constant(weights @ self.modes.remainder.T), fields[self.across])
        return profile - self.resistance / 2 * remainder

    def face_pressure(self, side: int) -> Callable[[Fields], Expr]:
        return partial(self.profile, side ** np.arange(self.modes.pressure.shape[1]))

    def mean_pressure(self, fields: Fields) -> Expr:
        return fields[self.pressure][0]

    def mean_flux(self, fields: Fields) -> Expr:
        n, across = self.shell.surface.normal, fd.dot(fd.Constant(self.modes.mean_flux), fields[self.across])
        return fd.cross(n, fields[self.along][0, :]) / self.thickness + across * n

    def walls_polynomials(self, count: int) -> list[list[Expr]]:
        """The Legendre polynomials of the whole wall's 2z/e, as coefficients of this layer's."""
        centre, width = 2 * self.layer.centre / self.shell.thickness, self.thickness / self.shell.thickness
        before: list[Expr] = []
        rows: list[list[Expr]] = [[1]]
        for j in range(count - 1):
            row, before = [0, *rows[-1], 0, 0], [*before, 0, 0]
            product = [
                centre * row[k + 1] + width * (k / (2 * k - 1) * row[k] + (k + 1) / (2 * k + 3) * row[k + 2])
                for k in range(j + 2)
            ]
            rows.append([((2 * j + 1) * a - j * b) / (j + 1) for a, b in zip(product, before, strict=True)])
            before = rows[-2]
        return rows

    def in_modes(self, value: Expr) -> Expr:
        """One value, or Legendre coefficients through the whole wall, in this layer's modes."""
        given = value if value.ufl_shape else fd.as_vector([value])
        if self.shell.section.is_layered:
            rows, count = self.walls_polynomials(len(given)), len(given)
            given = fd.as_vector([sum(given[j] * rows[j][k] for j in range(k, count)) for k in range(count)])
        return fd.Constant(self.modes.projection(len(given))) * given
