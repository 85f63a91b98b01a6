"""Whether the membrane forces of a linear result would buckle the shell, whatever caused them."""

import firedrake as fd
import numpy as np
import ufl

from ..algebra.assembly import Assembly
from ..algebra.blocks import Vector, norm
from ..algebra.cached_forms import CachedForm, fill
from ..compiler import compiled_with
from ..models.core.data import Watch
from ..models.core.model import Model
from .stability import factorised, place_of_instability, ritz_pairs, unstable_modes
from .subproblem import Subproblem

MARGIN = 4 / 3
"""The loads keep their direction here. A pressure that follows the wall buckles a ring sooner by this factor."""


class _Fields(dict[str, fd.Function]):
    """Only those that a form asks for."""

    def __init__(self, model: Model) -> None:
        self._iterates = model.iterates

    def __missing__(self, name: str) -> fd.Function:
        return self.setdefault(name, fd.Function(self._iterates[name].function_space()))


class Buckling:
    """It looks again only when the compression has outgrown the margin that it last found."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, model, self._fields = assembly, assembly.model, _Fields(assembly.model)
        force, self._means = model.membrane_force(self._fields), None
        if force is not None and not set(model.displacements) & set(model.multipliers):
            mesh = model.spaces["displacement"].mesh()
            self._force = fd.Function(tensors := fd.TensorFunctionSpace(mesh, "DG", 0))
            dx = compiled_with(fd.dx(domain=mesh, degree=2), mode="vanilla")
            self._means = CachedForm(
                2 * fd.inner(force, fd.TestFunction(tensors)) / abs(ufl.JacobianDeterminant(mesh)) * dx
            )
            u, v = model.trial["displacement"], model.test["displacement"]
            dx = dx(degree=2 * u.ufl_element().embedded_superdegree - 2)
            work = fd.inner(fd.grad(u) * self._force, fd.grad(v)) * dx
            self._stiffening = assembly.bilinear([(("displacement", "displacement"), work)])
            self._watch, self._safe = Watch([form for _, form in model.terms("stiffness")], model.comm), 0.0

    def doubts(self, values: Vector, shell: Subproblem | None) -> list[str]:
        """`shell` holds the factors of the stiffness, if the solver has them."""
        assembly, model = self._assembly, self._assembly.model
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
        margin = 1.0 if model.preload else MARGIN
        # The same compression in every direction, with no tension, gives a bound that is quick to find.
        self._stiffen(margin * squeeze[:, None, None] * np.eye(3))
        shell, softening = shell or factorised(assembly, assembly.stiffness), self._stiffening.matrix
        share = ritz_pairs(shell, softening, softening, assembly.stiffness, 5)[0][-1]
        self._safe = size * max(0.5 / max(share, 1e-12), 1.25)
        if share < 0.8:
            return []
        self._stiffen(margin * forces)
        if not unstable_modes(shell := factorised(assembly, assembly.stiffness + self._stiffening.matrix)):
            return []
        return [
            "The shell's compression is past that at which it buckles, or within a quarter of it, most of all near "
            f"{place_of_instability(model, shell, assembly.stiffness)}. The model is linear and cannot buckle, so "
            f"the result is not to be trusted{', unless an obstacle holds the shell there' * bool(model.unilateral)}."
        ]

    def _stiffen(self, forces: np.ndarray) -> None:
        self._force.dat.data_wo[:] = forces
        self._stiffening.refresh()
