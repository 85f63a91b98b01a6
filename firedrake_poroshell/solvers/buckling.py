"""Whether the membrane forces of a linear result would buckle the shell, whatever caused them."""

import firedrake as fd
import numpy as np
import ufl

from ..algebra.blocks import Vector, norm, only, weighted_sum
from ..algebra.cached_forms import CachedForm, Functions, fill
from ..algebra.residual import Residual
from ..compiler import compiled_with
from ..models.core.data import Watch
from ..models.core.residual import Label, terms_of
from .prestress import inner_pressure, with_steady_seepage
from .spectra.critical_loads import first_factor
from .spectra.stiffening import stiffening
from .stability import factorised, place_of_instability, ritz_pairs, unstable_modes
from .subproblem import Subproblem

MARGIN = 4 / 3
"""The loads keep their direction here. A pressure that follows the wall buckles a ring sooner by this factor."""


class Buckling:
    """It looks again only when the compression has outgrown the margin that it last found."""

    def __init__(self, residual: Residual) -> None:
        self._residual, model, self._fields = residual, residual.model, Functions(residual.model, {})
        shell, self._means = model.part_with("membrane_force"), None
        if shell is not None and model.energy is None and not set(model.displacements) & set(model.multipliers):
            force, mesh, name = shell.membrane_force(self._fields), shell.mesh, model.displacements[0]
            self._force = fd.Function(tensors := fd.TensorFunctionSpace(mesh, "DG", 0))
            dx = compiled_with(fd.dx(domain=mesh, degree=2), mode="vanilla")
            self._means = CachedForm(
                2 * fd.inner(force, fd.TestFunction(tensors)) / abs(ufl.JacobianDeterminant(mesh)) * dx
            )
            u, v = model.trial[name], model.test[name]
            dx = dx(degree=2 * u.ufl_element().embedded_superdegree - 2)
            work = fd.inner(fd.grad(u) * self._force, fd.grad(v)) * dx
            self._stiffening = residual.bilinear({(name, name): work})
            forms = [term.form for term in terms_of(model, Label.ELASTIC) if Label.TURNING not in term.label]
            self._watch, self._safe = Watch(forms, model.comm), 0.0

    def check(self, values: Vector, shell: Subproblem | None) -> list[str]:
        """`shell` holds the factors of the stiffness, if the solver has them."""
        residual, model = self._residual, self._residual.model
        if self._means is None:
            return []
        fill(self._fields, values)
        self._means.refresh()
        forces = np.reshape(self._means.value, (-1, 3, 3))
        mean = np.trace(forces, axis1=1, axis2=2) / 2
        squeeze = np.maximum(np.sqrt(np.maximum((forces**2).sum(axis=(1, 2)) / 2 - mean**2, 0)) - mean, 0)
        if self._watch.changed():
            self._safe = 0.0
            self._watch.settle()
        if (size := norm(model.comm, squeeze)) <= max(self._safe, 1e-6 * norm(model.comm, forces.ravel())):
            return []

        # Losing the pressure of a prestress is no buckling.
        margin, stiffness = 1.0 if model.preload else MARGIN, residual.elasticity()
        # The same compression in every direction, with no tension, gives a bound that is quick to find.
        self._stiffen(margin * squeeze[:, None, None] * np.eye(3))
        shell, softening = shell or factorised(residual, stiffness), self._stiffening.matrix
        share = ritz_pairs(shell, softening, softening, stiffness, 5)[0][-1]
        self._safe = size * max(0.5 / max(share, 1e-12), 1.25)
        if share < 0.8:
            return []
        self._stiffen(margin * forces)
        if not unstable_modes(shell := factorised(residual, stiffness + self._stiffening.matrix)):
            return []
        place, loads = place_of_instability(model, shell, stiffness), "the present loads"
        if model.preload:
            values, loads = weighted_sum((1, values), (-1, self._rest())), "the change from its prestress"
        factor = first_factor(residual, stiffness, stiffening(residual, only(values, model.spaces), 1.0, -1.0), loads)
        return [
            "The shell's compression is past that at which it buckles, or within a quarter of it, most of all near "
            f"{place}.{factor} The model is linear and cannot buckle, so the result is not to be "
            f"trusted{', unless an obstacle holds the shell there' * bool(model.unilateral)}. A shell with "
            "nonlinear=True can."
        ]

    def _rest(self) -> Vector:
        """The flow under the prestress."""
        assert self._residual.model.preload is not None
        return with_steady_seepage(
            self._residual, inner_pressure(self._residual, self._residual.model.preload.pressure)
        )

    def _stiffen(self, forces: np.ndarray) -> None:
        self._force.dat.data_wo[:] = forces
        self._stiffening.refresh()
