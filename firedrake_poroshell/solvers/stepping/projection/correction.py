"""The second half of a step: the pressure, the wall and the outlets together, with a matrix that stays the same."""

from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ....algebra.blocks import Block, BlockMatrix, Vector, only, weighted_sum
from ....algebra.cached_forms import CachedForm
from ....algebra.krylov.options import SolverOptions
from ....algebra.residual import Residual
from ....geometry.quadrature import cell_measure
from ....models.core.descriptions import PRESSURE, VELOCITY
from ....models.core.residual import Label
from ...presets.condensed_wall import CondensedWall
from ...presets.recipe import Preconditioning
from ...subproblem import Subproblem
from .added_mass import AddedMass
from .components import ILU, ComponentSolver
from .fluid import FluidNodes, VelocityBlocks
from .nonlinear_wall import NonlinearWall

MASS = {"ksp_type": "cg", "ksp_rtol": 0.02, "ksp_atol": 0.0, "ksp_max_it": 200}
SET_UP, SOLVE, UPDATE = (PETSc.Log.Event(f"Projection{name}") for name in ("SetUp", "Pressure", "Update"))


class _Coupled(Subproblem):
    """It has no lagged terms, and the added mass counts among the terms through which pressures drive a flow."""

    yielding = BlockMatrix()
    wall: NonlinearWall | None = None

    def _loose(self) -> BlockMatrix | None:
        return None if self.wall is None else self.wall.tangent

    def _iterate(self) -> tuple:
        return () if self.wall is None else (self.wall.renewals,)

    def _freezings(self) -> int:
        return 0

    def _flow_terms(self) -> BlockMatrix:
        return self.residual.matrix(Label.DISSIPATIVE) + self.yielding

    def quick_solve(self, loads: list[Vector], step: float) -> Vector:
        """Factors that have passed the checks of one solve need not pass them again."""
        if not self._is_probed or self.krylov.ksp.type != "preonly" or self.null.sealed.weak.shape[1]:
            return self.solve(loads, {}, step, is_checked=False)
        solution = self.krylov.precondition(self.null.balanced(loads))
        return self.system.unknowns(self.null.removed(solution))


class Correction:
    """Its unknowns are all the fields but the velocity off the wall, which then follows from the mass matrix."""

    def __init__(self, residual: Residual, nodes: FluidNodes, options: SolverOptions) -> None:
        self._residual, self._nodes, model = residual, nodes, residual.model
        fields = [name for name in model.balanced if name != VELOCITY or nodes.has_wall]
        preconditioning = CondensedWall(residual, fields) if nodes.has_wall else Preconditioning()
        self._terms = terms = BlockMatrix()
        self.linear = _Coupled(residual, fields, options.take("correction_"), lambda _: terms, preconditioning)
        self.wall = self.linear.wall = None if residual.energy is None else NonlinearWall(residual)
        self.linear.is_nonlinear = self.wall is not None
        self.constraints = self.linear.constraints | {VELOCITY: nodes.given}
        if nodes.has_wall:
            self.linear.constraints[VELOCITY] = nodes.holding(~nodes.is_wetted)
        self._mass = ComponentSolver(
            "the projected velocity", nodes.off_wall, nodes.dimension, options.take("mass_"), MASS, ILU
        )
        slopes = fd.dot(fd.grad(model.trial[PRESSURE]), fd.grad(model.test[PRESSURE]))
        self._laplacian = CachedForm(slopes / nodes.inertia.density * cell_measure(nodes.space.mesh(), 2))
        self._built_for: tuple[VelocityBlocks | None, float] = None, 0.0

    def set_up(self, blocks: VelocityBlocks, step: float, origin: Vector) -> None:
        """A nonlinear wall's tangent is taken at the `origin`."""
        has_moved = self.wall is not None and self.wall.take_origin(origin)
        if (built_for := self._built_for) == (blocks, step) and not has_moved:
            return
        self._built_for = None, 0.0
        with SET_UP:
            if blocks is not built_for[0]:
                self._laplacian.refresh()
                self._mass.set_scalar(blocks.mass.copy())
                self._accelerate = partial(self._mass.solve, blocks.momentum)
                self._added = AddedMass(self._residual, self._nodes, blocks, self._laplacian.value, self._accelerate)
            self._factorise(blocks, step)
        self._built_for = blocks, step

    def _factorise(self, blocks: VelocityBlocks, step: float) -> None:
        added, whole = self._added, self._residual.jacobian(step, Label.SYMMETRIC)
        self.linear.yielding = yielding = -step * added.matrix
        outer = (1.0, blocks.outer_damping), (1 / step, blocks.outer_inertia)
        wetted = BlockMatrix([Block(VELOCITY, VELOCITY, *term) for term in outer if self._nodes.has_wall])
        self._terms.terms = (whole.without(whole.among([VELOCITY])) + wetted + yielding).terms
        if self.wall is not None:
            self._terms.terms += self.wall.linearise(step).terms
        self.linear.set_up(step)
        # The added mass's term of low rank comes in by Woodbury's formula.
        self._outflows = [added.outflow(shape) for shape in added.shapes]
        self._responses = [self.linear.quick_solve([outflow], step) for outflow in self._outflows]
        overlaps = np.reshape([self._moments(response) for response in self._responses], added.weights.shape)
        self._capacitance = added.weights / step - overlaps.T

    def _moments(self, pressures: Vector) -> np.ndarray:
        moments = [sum(outflow[name] @ pressures[name] for name in outflow) for outflow in self._outflows]
        return np.asarray(self._nodes.comm.allreduce(np.array(moments, dtype=float)))

    def solve(self, unbalanced: Vector, traction: np.ndarray, w: Vector) -> tuple[Vector, np.ndarray]:
        """The changes in w that balance a residual and a force on the openings. The velocity off the wall comes apart.

        The residual lacks the forces of a nonlinear wall.
        """
        (blocks, step), added = self._built_for, self._added
        assert blocks is not None
        with SOLVE:
            pushed = weighted_sum((-step, added.outflow(added.acceleration(traction))))
            solve = partial(self._changes, step, unbalanced, pushed)
            renew = partial(self._factorise, blocks, step)
            change = solve() if self.wall is None else self.wall.balance(w, solve, renew, self._free_part)
        with UPDATE:
            impulse = step * (traction - added.push(change))
            carried = blocks.momentum(change[VELOCITY]) if VELOCITY in change else 0
            return change, added.with_exact_flows(self._accelerate(impulse - carried), impulse)

    def _free_part(self, vector: Vector) -> Vector:
        return {name: self.constraints[name].free_part(values) for name, values in vector.items()}

    def _changes(self, step: float, *loads: Vector) -> Vector:
        change = self.linear.quick_solve([*loads], step)
        amounts = np.linalg.solve(self._capacitance, self._moments(change))
        return weighted_sum((1, change), *zip(amounts, self._responses, strict=True))

    def require_balance(self, loads: list[Vector], operator: BlockMatrix, prescribed: Vector) -> None:
        """Of an enclosed fluid's flows, and of the loads on a wall that nothing holds."""
        if self.linear.null.pressures.count or self.linear.null.motions.count:
            self.linear.balanced([*loads, weighted_sum((-1, operator @ prescribed))])

    def without_constant(self, pressure: np.ndarray) -> Vector:
        """A change of pressure, without any constant that nothing determines."""
        system = self.linear.system
        if not self.linear.null.pressures.count:
            return {PRESSURE: pressure}
        change = system.unknowns(self.linear.null.pressures.removed(system.scaled_unknowns({PRESSURE: pressure})))
        return only(change, self._residual.model.multipliers)
