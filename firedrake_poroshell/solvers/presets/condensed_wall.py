"""A direct solve for a wall and any fluid beside it, without the held values and each porous cell's own unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ...algebra.krylov.default_options import WORKSPACE
from ...algebra.matrices import cut, keep_one_triangle, upper_triangle
from ...algebra.residual import Residual
from ...algebra.scaling import ScaledSystem
from ...models.core.descriptions import VELOCITY, FluidBlocks, PoreBlocks
from ...preconditioners.core.arrays import applied, multiply
from ...preconditioners.core.base import Preconditioner, supplied
from ...preconditioners.core.relaxation import Relaxation
from ...preconditioners.strip import COARSE, CellSolver
from .recipe import Preconditioning
from .wall_levels import wall_levels

KEY = "condensed"


@dataclass
class Condensation:
    """The `matrix` on some owned `rows` of a system. The others are the cells', or else rows of the identity."""

    rows: np.ndarray
    matrix: PETSc.Mat
    cells: tuple[Relaxation, CellSolver] | None


class Condensed(Preconditioner):
    """Its inner solver has the prefix `condensed_factors_`."""

    name = KEY

    def initialize(self, pc: PETSc.PC) -> None:
        self.inner_solver(pc, "factors", COARSE, is_coarse=True)

    def update(self, pc: PETSc.PC) -> None:
        self.given: Condensation = supplied(pc, KEY)
        self.solvers["factors"].set_operators(self.given.matrix)

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        cells = self.given.cells
        y.array_w[:] = self._solve(x.array_r) if cells is None else cells[0].around(cells[1], self._solve, x.array_r)

    def _solve(self, load: np.ndarray) -> np.ndarray:
        result, given = load.copy(), self.given
        result[given.rows] = applied(self.solvers["factors"].solve, given.matrix, load[given.rows])
        return result


class CondensedWall(Preconditioning):
    default_preset = "iterative"
    has_surrogate = False
    options: Mapping[str, Any] = {
        "ksp_type": "preonly",
        "ksp_initial_guess_nonzero": False,
        "pc_type": "python",
        "pc_python_type": f"{__name__}.Condensed",
        f"{KEY}_factors_{WORKSPACE}": COARSE[WORKSPACE],
    }

    def __init__(self, residual: Residual, fields: Sequence[str]) -> None:
        self._pores, free = residual.model.blocks_of(PoreBlocks), residual.model.blocks_of(FluidBlocks) is not None
        self._fluid = [name for name in ("pressure", VELOCITY) if free and name in fields]
        self._wall = [name for name in fields if name not in self._fluid]

    def needs_entries(self, parameters: Mapping[str, Any]) -> bool:
        return not self.is_chosen_by(parameters)

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        if not self._fluid:
            wall = wall_levels(system, self._wall, self._pores, np.zeros(1, dtype=bool), is_exact=True)
            return {KEY: Condensation(np.flatnonzero(wall.is_kept), keep_one_triangle(wall.matrix), wall.cells)}
        is_free = system.are_free(self._fluid)
        (fluid,) = cut(system.blocks(self._fluid, self._fluid), (is_free, is_free))
        contact = system.blocks(self._fluid, self._wall)
        is_wetted = multiply(contact, np.random.default_rng(0).random(len(is_free)), transpose=True) != 0
        wall = wall_levels(system, self._wall, self._pores, is_wetted, is_exact=True)
        (contact,) = cut(contact, (is_free, wall.is_kept))
        rows = np.r_[system.rows(self._fluid)[is_free], system.rows(self._wall)[wall.is_kept]]
        blocks = {("fluid", "fluid"): fluid, ("fluid", "wall"): contact, ("wall", "wall"): wall.matrix}
        return {KEY: Condensation(rows, upper_triangle(blocks), wall.cells)}
