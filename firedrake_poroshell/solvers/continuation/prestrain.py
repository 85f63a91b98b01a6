"""The prestrain with which a nonlinear shell bears a pressure in the shape of its mesh."""

from collections.abc import Iterator
from dataclasses import replace

import firedrake as fd
from firedrake.exceptions import ConvergenceError

from ...algebra.blocks import Vector, only, weighted_sum
from ...algebra.cached_forms import fill
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Point, Residual
from ...models.core.descriptions import Preload
from ...models.core.model import Mode, Model
from ..stability import Stressed
from ..subproblem import Subproblem
from .load_steps import LoadSteps

MOST_RELIEFS = 6


class _Bare(Model):
    """The shell alone, whose unknowns give its prestrain. Its supports hold them at zero."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.mesh)
        self._shell = model.part_with("prestraining")
        self.energy = self.prestraining = self._shell.prestraining(model.energy)
        self.spaces, self.displacements = only(model.spaces, self.prestraining.values), model.displacements
        self.constraints = [replace(c, value=None) for name in self.displacements for c in model.constraints_on(name)]

    def rigid_motions(self) -> list[Mode]:
        return list(self._shell.rigid_motions())


class Prestrain:
    """Attributes: `data` are those on which it depends, but for the pressure."""

    def __init__(self, model: Model, prefix: str) -> None:
        self._residual, self._prefix = Residual(bare := _Bare(model)), prefix
        self._energy, self.data = bare.prestraining, bare.prestraining.data[:-1]

    @property
    def shares(self) -> fd.Function:
        """Those of each cell's membrane strain that the last candidate kept."""
        return self._energy.data[-1]

    def on_unknowns(self, pulls: Vector, preload: Preload) -> Vector:
        """The pull on its unknowns, from those on the fields that the last candidate wrote."""
        assert self._residual.energy is not None
        fields = {name: fd.Function(field.function_space()) for name, field in preload.reference.items()}
        fill(fields, pulls)
        through_strains = self._residual.energy.from_last_unknowns(self._energy.store_transposed(fields))
        return only(weighted_sum((1, pulls), (1, through_strains)), self._residual.model.displacements)

    def transposed(self, values: Vector) -> Stressed:
        """The transpose of its equations at a prestrain and a pore pressure."""
        residual = self._residual
        residual.refresh()
        residual.linearise(Point(only(values, residual.model.spaces)))
        tangent, options = residual.jacobian().transposed(), SolverOptions({"pc_type": "lu"}, self._prefix)
        linear = Stressed(residual, residual.model.displacements, options, lambda _: tangent)
        linear.set_up()
        return linear

    def unloaded(self) -> Subproblem:
        """Its equations with no prestrain. Call this first."""
        residual = self._residual
        self._energy.start_afresh()
        residual.refresh()
        residual.linearise(Point({}))
        self._equations = LoadSteps(residual, residual.model.displacements, SolverOptions("direct", self._prefix))
        self._equations.is_motion = False
        self._equations.linear.set_up()
        return self._equations.linear

    def candidates(self, load: Vector, flow: Vector, preload: Preload) -> Iterator[None]:
        """Write one prestrain after another to the preload, each with less compression than the last."""
        residual, equations, found = self._residual, vars(self).pop("_equations"), Vector()
        assert residual.energy is not None
        load, flow = only(load, residual.model.displacements), only(flow, residual.model.spaces)
        for _ in range(1 + MOST_RELIEFS):
            try:
                found = flow | equations.equilibrium(load, flow, found)
            except ConvergenceError as error:
                if found:
                    return
                raise ValueError(
                    "No prestrain lets the shell bear its prestress in the given shape. Look at the units of prestress "
                    f"and of the moduli, or make the shell thicker. {error}"
                ) from None
            fill(preload.reference, found)
            self._energy.store(unknowns := residual.energy.on_cells(found), preload.reference)
            yield
            if not self._energy.relieve(unknowns):
                return
            residual.refresh()
