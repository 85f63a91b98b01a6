"""A layer's energy and its derivatives, at four depths under each quadrature point. One kernel gives them all."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from ....compiler import compiling
from ....geometry.midsurface import Midsurface
from ....geometry.quadrature import custom_scheme
from ....internals import interpolation_into, owned_cell_nodes
from ....parallel import anywhere
from ...core.data import Expr
from ...materials.section import Layer
from ...materials.sheet import FiniteStrain, Swelling
from ..edge_strains import Rule

DEPTHS, DEPTH_WEIGHTS = np.array([-1, -(0.2**0.5), 0.2**0.5, 1]), np.array([1, 5, 5, 1]) / 6
"""Lobatto's rule. Stresses extrapolated to the faces would be far off in a tissue that stiffens."""
SETTLED, MOST_STEPS = 1e-5, 40
"""Newton's last correction of ln J is made in the derivatives, so the error is the square of the first."""


class Saturation(NamedTuple):
    """A layer's pores.

    Attributes:
        components: Where the pressure's first Legendre modes lie in their field. Finer ones act as in a linear wall.
    """

    biot: Expr
    swelling: Swelling
    components: np.ndarray


class Response:
    """By cell, depth and point. Any thickness has been eliminated, and `drift` is the gradient of its ln J.

    Args:
        found: The kernel's results.
        step: The last correction of ln J, if that is an unknown.
    """

    def __init__(self, found: np.ndarray, count: int, step: np.ndarray | None = None) -> None:
        size = count + (step is not None)
        upper = np.zeros((size, size), dtype=int)
        upper[np.triu_indices(size)] = 2 + size + np.arange(size * (size + 1) // 2)
        self._found, self._count, self._places = found, count, np.maximum(upper, upper.T)
        self.energy, self.volume_squared, self.gradient = found[..., 0], found[..., 1], found[..., 2 : 2 + count]
        self.drift: np.ndarray | None = None
        self._matrix: np.ndarray | None = None
        if step is not None:
            self._mixed = found[..., self._places[count, :count]]
            self.gradient, self.drift = self.gradient + self._mixed * step[..., None], -self._mixed / found[..., -1:]
            self.volume_squared = self.volume_squared * np.exp(2 * step)

    def pull_back(self, matrix: np.ndarray) -> None:
        """Count the derivatives in other variables, which a matrix takes to these."""
        self._matrix, self.gradient = matrix, np.einsum("...i,...ij->...j", self.gradient, matrix)

    @cached_property
    def hessian(self) -> np.ndarray:
        hessian = self._found[..., self._places[: self._count, : self._count]]
        if self.drift is not None:
            hessian += self._mixed[..., None] * self.drift[..., None, :]
        return hessian if self._matrix is None else np.asarray(self._matrix.swapaxes(3, 4) @ hessian @ self._matrix)


class LayerLaw:
    """The variables are E₁₁, E₂₂ and E₁₂, then any two shear strains, then any pore pressure.

    With pores the energy is W − α p (J − 1). The linear storage term holds c̃, so the excess of that over c₀ is added.
    """

    def __init__(
        self, surface: Midsurface, rule: Rule, layer: Layer, shear_factor: Expr | None, pores: Saturation | None
    ) -> None:
        self._surface, self._layer, self._shear_factor, self._pores = surface, layer, shear_factor, pores
        self.count = 3 + 2 * (shear_factor is not None) + (pores is not None)
        self._seeks_volume = layer.sheet.seeks_volume(pores is not None)
        self._size = size = self.count + self._seeks_volume
        points, weights = np.tile(rule.points, (len(DEPTHS), 1)), np.tile(rule.weights, len(DEPTHS))
        self.scheme = custom_scheme(f"{len(rule.points)} points at four depths", points, weights)
        self._given, self._results = self.function(size), self.function(2 + size + size * (size + 1) // 2)
        self._nodes = owned_cell_nodes(self._given).reshape(-1, len(DEPTHS), len(rule.points))
        self._last: tuple[np.ndarray, Response] | None = None

    def function(self, size: int, values: np.ndarray | None = None) -> fd.Function:
        """A vector at each of the points."""
        element = fd.FiniteElement("Quadrature", fd.triangle, 1, quad_scheme=self.scheme)
        function = fd.Function(fd.VectorFunctionSpace(self._surface.mesh, element, dim=size))
        if values is not None:
            function.dat.data_wo.reshape(-1, size)[self._nodes] = values
        return function

    def at_points(self, expression: Expr) -> np.ndarray:
        with compiling():
            return np.asarray(self.function(len(expression)).interpolate(expression).dat.data_ro[self._nodes])

    def density(self, variables: list[Expr]) -> tuple[Expr, Expr]:
        """The energy and J². Any ln J is the last variable."""
        first = fd.Jacobian(self._surface.mesh)[:, 0]
        first = first / fd.sqrt(fd.dot(first, first))
        frame = fd.as_tensor([first, fd.cross(self._surface.normal, first)])
        along = fd.as_matrix([[variables[0], variables[2]], [variables[2], variables[1]]])
        shear = (
            ufl.zero(2) if self._shear_factor is None else fd.sqrt(self._shear_factor) * fd.as_vector(variables[3:5])
        )
        volume, pores = fd.exp(variables[-1]) if self._seeks_volume else None, self._pores
        energy, squared = self._layer.sheet.energy(FiniteStrain(along, shear, volume, frame), pores and pores.swelling)
        if pores is not None and volume is not None:
            push = pores.biot * variables[self.count - 1]
            energy += pores.swelling.across * push**2 / 2 - push * (volume - 1)
        return energy, squared

    @cached_property
    @compiling()
    def _kernel(self) -> Callable[[], object]:
        variables = [ufl.variable(value) for value in self._given]
        energy, squared = self.density(variables)
        energy = ufl.algorithms.expand_derivatives(energy)
        gradient = [ufl.algorithms.expand_derivatives(ufl.diff(energy, variable)) for variable in variables]
        hessian = [ufl.diff(gradient[i], variables[j]) for i, j in zip(*np.triu_indices(self._size), strict=True)]
        return interpolation_into(self._results, fd.as_vector([energy, squared, *gradient, *hessian]))

    def _evaluate(self, variables: np.ndarray) -> np.ndarray:
        self._given.dat.data_wo[self._nodes] = variables
        with compiling():
            self._kernel()
        return np.asarray(self._results.dat.data_ro.take(self._nodes, axis=0))

    def __call__(self, variables: np.ndarray) -> Response:
        """Where no thickness leaves the total normal stress at zero, the energy is NaN. Collective."""
        if not self._seeks_volume:
            return Response(self._evaluate(variables), self.count)
        log_volume = np.zeros(self._nodes.shape)
        if self._last is not None:
            before, last = self._last
            ahead = np.sum((variables - before) * last.drift, axis=-1).clip(-0.3, 0.3)
            log_volume = np.nan_to_num(np.log(last.volume_squared) / 2 + ahead + 0 * last.energy, posinf=0, neginf=0)
        for _ in range(MOST_STEPS):
            found = self._evaluate(np.concatenate([variables, log_volume[..., None]], axis=3))
            step = -found[..., 2 + self.count] / np.abs(found[..., -1])
            log_volume = log_volume + step.clip(-0.3, 0.3)
            if not anywhere(self._surface.mesh.comm, (np.abs(step) > SETTLED).any()):
                break
        found[~((np.abs(step) <= SETTLED) & (found[..., -1] > 0)), 0] = np.nan
        self._last = variables, Response(found, self.count, step)
        return self._last[1]

    def work(
        self, variables: np.ndarray, change: np.ndarray, response: Response, lever: np.ndarray, share: float
    ) -> ufl.Form:
        """The layer's integral of gradient · change + `share` × energy, and of z × `lever`, in terms of the data."""
        if response.drift is not None:
            variables = np.concatenate([variables, np.log(response.volume_squared)[..., None] / 2], axis=3)
            change = np.concatenate([change, (response.drift * change).sum(axis=3, keepdims=True)], axis=3)
        depths, weights = (np.broadcast_to(values[:, None], lever.shape) for values in (DEPTHS, DEPTH_WEIGHTS / 2))
        depth, weight, arm = self.function(3, np.stack([depths, weights, lever], axis=3))
        step, (at, along) = ufl.variable(fd.Constant(0.0)), (self.function(self._size, v) for v in (variables, change))
        density = self.density([*(at + step * along)])[0]
        work = ufl.diff(density, step) + fd.Constant(share) * density
        layer, dx = self._layer, fd.dx(domain=self._surface.mesh, degree=1, scheme=self.scheme)
        return weight * (layer.thickness * work + arm * (layer.centre + depth * layer.thickness / 2)) * dx
