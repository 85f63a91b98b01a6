"""The first half of a step: the momentum equation under a given pressure, with the wall's motion given too."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ....algebra.blocks import Vector
from ....algebra.cached_forms import CachedForm, fill
from ....algebra.element_matrices import ElementMatrices
from ....algebra.krylov.default_options import FACTORISATION
from ....algebra.krylov.options import SolverOptions
from ....algebra.matrices import add, add_within, without_zeros
from ....algebra.residual import Residual
from ....compiler import compiling
from ....geometry.quadrature import cell_measure
from ....models.core.descriptions import PRESSURE, VELOCITY
from ....models.core.residual import Label
from ....preconditioners.core.arrays import multiply
from ...presets.coarse_spaces import linear_interpolation
from .components import ILU, ComponentSolver, scalar_times
from .drift import MovingDivergence
from .fluid import FluidNodes, VelocityBlocks
from .viscosity import SplitDamping, split_damping

KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_max_it": 600}
SPREAD = 0.3
"""The share of the penalty on div u that the scalar preconditioner takes for a viscosity."""
ASSEMBLY, FACTORS, SOLVE = (PETSc.Log.Event(f"Projection{name}") for name in ("Assemble", "Factor", "Momentum"))


@compiling()
def _divergence(velocities: fd.FunctionSpace, space: fd.FunctionSpace) -> PETSc.Mat:
    whole = fd.assemble(fd.interpolate(fd.div(fd.TrialFunction(velocities)), space)).petscmat
    pruned = without_zeros(whole)
    whole.destroy()
    return pruned


class Convection:
    """The lagged terms of Navier–Stokes flow, without their vector matrix, which takes six times as long to assemble.

    Most act on each component alike. The penalty on div u is a weighted mass of the divergence, cell by cell.
    """

    def __init__(self, residual: Residual, nodes: FluidNodes, advecting: fd.Function) -> None:
        terms, self._dimension, mesh = nodes.inertia.convection, nodes.dimension, nodes.space.mesh()
        self._scalar: ElementMatrices | None = None
        self._penalty: ElementMatrices | None = None
        self.penalty_form: ufl.Form | None = None
        self.penalty_weight, self._moving = 0, None
        self._dilatation: ElementMatrices | None = None
        if terms is None or not residual.leave_out(terms.form):
            return
        self._scalar = ElementMatrices(
            terms.of_component(advecting, fd.TrialFunction(nodes.scalars), fd.TestFunction(nodes.scalars))
        )
        if terms.penalty is not None:
            # With nodes at the corners, a third of the divergence's entries vanish.
            space, self.penalty_weight = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced"), terms.penalty(advecting)
            product = fd.TrialFunction(space) * fd.TestFunction(space)
            self.penalty_form = self.penalty_weight * product * cell_measure(mesh, 5)
            self._penalty = ElementMatrices(self.penalty_form)
            self._moving = MovingDivergence(nodes.space, space) if residual.model.moving else None
            self._divergence = _divergence(nodes.space, space) if self._moving is None else self._moving.value
            if self._moving is None:
                self._dilatation = ElementMatrices(nodes.inertia.least_viscosity * product * cell_measure(mesh, 2))

    @property
    def scalar(self) -> PETSc.Mat | None:
        return None if self._scalar is None else self._scalar.value

    def refresh(self) -> bool:
        if self._moving is not None:
            self._moving.refresh()
        return any([form.refresh() for form in (self._scalar, self._penalty) if form is not None])

    def split(self, blocks: VelocityBlocks, nodes: FluidNodes) -> SplitDamping:
        if self._dilatation is None:
            return SplitDamping(blocks.damping)
        self._dilatation.refresh()
        return split_damping(blocks, nodes, self._divergence, self._dilatation.value)

    def penalty(self, velocity: np.ndarray, dilatation: PETSc.Mat | None = None) -> np.ndarray | float:
        if self._penalty is None:
            return 0.0
        stress = multiply(self._penalty.value, divergence := multiply(self._divergence, velocity))
        if dilatation is not None:
            stress += multiply(dilatation, divergence)
        return multiply(self._divergence, stress, transpose=True)

    def forces(self, velocity: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self.scalar is None:
            return np.zeros_like(velocity)
        return scalar_times(self.scalar, velocity, self._dimension, transpose) + self.penalty(velocity)


class Prediction:
    """Attributes: `fluidity` is the integral of each pressure's function over the viscosity that div u meets."""

    def __init__(self, residual: Residual, nodes: FluidNodes, options: SolverOptions) -> None:
        self._residual, self._nodes, self._advecting = residual, nodes, fd.Function(nodes.space)
        self.convection = Convection(residual, nodes, self._advecting)
        constraints = nodes.given if nodes.slips else nodes.off_wall
        scalar = (
            FACTORISATION | {"pc_type": "lu"}
            if options.preset == "direct" and not options.has_any("component_pc_type")
            else ILU
        )
        self.solver = ComponentSolver("the velocity", constraints, nodes.dimension, options, KRYLOV, scalar)
        q, dx, inertia = residual.model.test[PRESSURE], cell_measure(nodes.space.mesh(), 2), nodes.inertia
        self._fluidity = CachedForm(q / (inertia.viscosity(self._advecting) + self.convection.penalty_weight) * dx)
        self._plain_fluidity = CachedForm(q / inertia.least_viscosity * dx)
        self._to_nodes = linear_interpolation(nodes.scalars)
        self._blocks: VelocityBlocks | None = None
        self._step = 0.0

    @property
    def fluidity(self) -> np.ndarray:
        return np.asarray(self._fluidity.value)

    def freeze(self, guess: Vector, blocks: VelocityBlocks, step: float) -> None:
        """Take the velocity that carries the flow, and that sets its viscosity, from a guess."""
        with ASSEMBLY:
            fill({VELOCITY: self._advecting}, guess)
            self._residual.freeze(guess)
            changes = [self.convection.refresh(), self._fluidity.refresh(), self._plain_fluidity.refresh()]
        if blocks is not self._blocks:
            self._damping, self._transport = self.convection.split(blocks, self._nodes), blocks.mass.duplicate()
            for part in (blocks.viscous, self.convection.scalar):
                if part is not None:
                    add(self._transport, part)
            self._approximation = self._transport.duplicate()
        elif step == self._step and not any(changes):
            return
        self._blocks, self._step = None, step
        with FACTORS:
            self._factorise(blocks)
        self._blocks = blocks

    def _factorise(self, blocks: VelocityBlocks) -> None:
        transport, approximation, nodes = self._transport, self._approximation, self._nodes
        transport.zeroEntries()
        add_within(transport, blocks.mass, 1 / self._step)
        if self.convection.scalar is not None:
            add_within(transport, self.convection.scalar)
        thickening = multiply(self._to_nodes, np.asarray(self._plain_fluidity.value) / self.fluidity - 1)
        factors = nodes.vector(np.sqrt(1 + SPREAD * thickening))
        approximation.zeroEntries()
        add_within(approximation, blocks.viscous).diagonalScale(factors, factors)
        add_within(approximation, transport).setDiagonal(nodes.vector(blocks.friction), addv=True)
        self.solver.set_scalar(approximation)
        if self._damping.share:
            add_within(transport, blocks.viscous, self._damping.share)

    def forces(self, velocity: np.ndarray, transpose: bool = False) -> np.ndarray:
        """All the terms of the velocity with itself."""
        matrix = self._damping.rest + self._residual.matrix(Label.GENERAL)
        others = ((matrix.transposed() if transpose else matrix) @ {VELOCITY: velocity})[VELOCITY]
        carried = scalar_times(self._transport, velocity, self._nodes.dimension, transpose)
        carried += self.convection.penalty(velocity, self._damping.dilatation)
        return np.add(carried, others, out=carried)

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The change of velocity. A porous wall's friction resists it across the wall too, where λ is still old."""
        assert self._blocks is not None
        friction = self._nodes.spread(self._blocks.friction)
        with SOLVE:
            return self.solver.solve(lambda change: self.forces(change, transpose) + friction * change, load, transpose)
