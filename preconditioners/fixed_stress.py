"""A block Gauss–Seidel sweep whose first block is stiffened by a stand-in for the second."""

from dataclasses import dataclass, field
from typing import Any

from firedrake.petsc import PETSc

from .core.base import Preconditioner, supplied
from .core.formats import as_aij
from .core.inner import DIRECT

APPCTX_KEY = "fixed_stress"


@dataclass
class FixedStressOperators:
    """What `FixedStress` finds in `appctx["fixed_stress"]`.

    Attributes:
        flow: The unknowns that are solved for first.
        addition: A sparse stand-in for what eliminating the mechanics adds to the flow's block, sign included.
        near_null_space: Of the flow's block, for algebraic multigrid.
        revisits_flow: Whether the mechanics' block is the whole matrix, and so may correct the flow too. Otherwise
            it holds the other unknowns.
        attributes: Set on the mechanics' block, for its own preconditioner to find.
    """

    flow: PETSc.IS
    addition: PETSc.Mat
    near_null_space: PETSc.NullSpace | None = None
    revisits_flow: bool = False
    attributes: dict[str, Any] = field(default_factory=dict)


class FixedStress(Preconditioner):
    """Solves the flow with an addition to its block, then the mechanics under that flow.

    With Richardson's iteration, and α²/K times the pressure's mass matrix added, this is the fixed-stress split.

    Inner solvers, both symmetric factorisations by default: fixed_stress_flow_ and fixed_stress_mechanics_.

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or `appctx["fixed_stress"]` is missing.
    """

    name = "fixed_stress"

    def initialize(self, pc: PETSc.PC) -> None:
        for label in ("flow", "mechanics"):
            self.inner_solver(pc, label, {**DIRECT, "pc_type": "cholesky"})

    def update(self, pc: PETSc.PC) -> None:
        given: FixedStressOperators = supplied(pc, APPCTX_KEY)
        matrix = as_aij(pc.getOperators()[1])
        flow = matrix.createSubMatrix(given.flow, given.flow)
        if given.revisits_flow:
            others, mechanics = PETSc.IS().createStride(matrix.local_size[0], matrix.owner_range[0], 1, pc.comm), matrix
        else:
            others = given.flow.complement(*matrix.owner_range)
            mechanics = matrix.createSubMatrix(others, others)
        flow.axpy(1, given.addition, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        if given.near_null_space is not None:
            flow.setNearNullSpace(given.near_null_space)
        for name, value in given.attributes.items():
            mechanics.setAttr(name, value)
        self.solvers["flow"].set_operators(flow)
        self.solvers["mechanics"].set_operators(mechanics)
        self.coupling = matrix.createSubMatrix(others, given.flow)
        self.flow_rows, self.other_rows = (rows.indices - matrix.owner_range[0] for rows in (given.flow, others))
        (self.p, self.flow_load), (self.u, self.force) = flow.createVecs(), mechanics.createVecs()

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.flow_load.array_w[:] = x.array_r[self.flow_rows]
        self.solvers["flow"].solve(self.flow_load, self.p)
        self.coupling.mult(self.p, self.force)
        self.force.array[:] = x.array_r[self.other_rows] - self.force.array_r
        self.solvers["mechanics"].solve(self.force, self.u)
        y.zeroEntries()
        y.array[self.flow_rows] += self.p.array_r
        y.array[self.other_rows] += self.u.array_r
