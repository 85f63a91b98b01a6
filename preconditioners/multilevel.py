"""A V-cycle for a block that holds a fluid's velocity and a thin structure."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from .core.arrays import applied, multiply
from .core.base import Preconditioner, supplied
from .core.inner import DIRECT
from .core.relaxation import Relaxation
from .strip import CHEBYSHEV, COARSE, MIDDLE, SWEEPS, TRANSPORT, CellSolver, with_relaxations

APPCTX_KEY = "multilevel"
MULTIGRID = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 1,
    **{f"mg_levels_{name}": value for name, value in SWEEPS.items()},
}
INCOMPLETE = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1}


@dataclass
class Levels:
    """What `Multilevel` finds in `appctx["multilevel"]`. Rows count in the whole system, as in `StripOperators`.

    Attributes:
        size: The system's number of owned rows.
        rows: The block's rows among those.
        pull: The block of the interface with the velocity, if it is not the transpose of `drag`.
        coarse: The block on the motions, the interface and the structure, in that order on each rank. With None they
            are left at zero, for a later solve to find.
        apart: The rows of the Darcy flux, which are coupled to no others, and their mass matrix.
    """

    size: int
    rows: np.ndarray
    velocity: np.ndarray
    interface: np.ndarray
    structure: np.ndarray
    viscous: PETSc.Mat
    drag: PETSc.Mat
    pull: PETSc.Mat | None
    middle_space: PETSc.Mat
    middle: PETSc.Mat
    motions: PETSc.Mat
    coarse: PETSc.Mat | None
    lines: Relaxation | None = None
    cells: tuple[Relaxation, CellSolver] | None = None
    seepage: Relaxation | None = None
    apart: tuple[np.ndarray, PETSc.Mat] | None = None


class Multilevel(Preconditioner):
    """Smooths the velocity, and then its linear part. The structure is on the coarsest level, with the fluid beside it.

    It reads no entry of its own matrix. With a coarse solve, it is symmetric if that matrix is.

    Inner solvers:
        multilevel_down_, multilevel_up_: The velocity, before and after. Gauss–Seidel, or with convection ILU.
        multilevel_middle_: The linear velocity. One cycle of GAMG, with the rigid motions.
        multilevel_coarse_: The structure. A factorisation.
        multilevel_lines_, multilevel_seepage_: As in `Strip`.
        multilevel_flux_: The mass matrix of the Darcy flux. ILU.

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or `appctx["multilevel"]` is missing.
    """

    name = APPCTX_KEY

    def initialize(self, pc: PETSc.PC) -> None:
        inner: dict[str, Mapping[str, object]]
        if (given := supplied(pc, APPCTX_KEY)).pull is None:
            down, up = ({**SWEEPS, f"pc_sor_local_{way}": True} for way in ("forward", "backward"))
            # One sweep loses steps on many ranks. With no coarse solve the cycle need not be symmetric, and takes two.
            up["ksp_max_it"] = 2 if given.coarse is None else 1
            inner = {"down": down, "up": up, "middle": MULTIGRID, "coarse": COARSE}
        else:
            inner = {"down": TRANSPORT, "middle": MULTIGRID | {"mg_levels_pc_type": "bjacobi"}, "coarse": DIRECT}
        inner |= {"lines": CHEBYSHEV, "seepage": MIDDLE, "flux": INCOMPLETE}
        for label, defaults in inner.items():
            self.inner_solver(pc, label, defaults, is_coarse=label == "coarse")

    def update(self, pc: PETSc.PC) -> None:
        self.given: Levels = supplied(pc, APPCTX_KEY)
        given = self.given
        matrices = {"down": given.viscous, "up": given.viscous, "middle": given.middle, "coarse": given.coarse}
        matrices["lines"], matrices["seepage"] = (part and part.block for part in (given.lines, given.seepage))
        matrices["flux"] = given.apart and given.apart[1]
        for label, solver in self.solvers.items():
            if matrices[label] is not None:
                solver.set_operators(matrices[label])

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given, load = self.given, np.zeros(self.given.size)
        load[given.rows] = x.array_r
        result = with_relaxations(self._cycle, given, self._solve)(load)
        if given.apart is not None:
            result[given.apart[0]] = self._solve("flux", load[given.apart[0]])
        y.array_w[:] = result[given.rows]

    def _cycle(self, load: np.ndarray) -> np.ndarray:
        given, force = self.given, load[self.given.velocity]
        u = self._solve("down", force)
        middle_force = multiply(given.middle_space, force - multiply(given.viscous, u), transpose=True)
        v, result = self._solve("middle", middle_force), np.zeros_like(load)
        if given.coarse is not None:
            result[given.interface], result[given.structure] = self._correct(load, u, v, middle_force)
            reaction = multiply(given.drag, result[given.interface])
            force = force - reaction
            middle_force -= multiply(given.middle_space, reaction, transpose=True)
            v += self._solve("middle", middle_force - multiply(given.middle, v))
        u += multiply(given.middle_space, v)
        if given.viscous.size[0]:
            result[given.velocity] = self.solvers.get("up", self.solvers["down"]).improved(u, force)
        return result

    def _correct(self, load: np.ndarray, u: np.ndarray, v: np.ndarray, middle_force: np.ndarray) -> list[np.ndarray]:
        """The coarse correction. Returns the interface and the structure, and adds the coarse motions to v."""
        given = self.given
        smoothed = u + multiply(given.middle_space, v)
        pull = multiply(given.drag, smoothed, transpose=True) if given.pull is None else multiply(given.pull, smoothed)
        moments = multiply(given.motions, middle_force - multiply(given.middle, v), transpose=True)
        coarse = self._solve("coarse", np.concatenate([moments, load[given.interface] - pull, load[given.structure]]))
        motions, *others = np.split(coarse, np.cumsum([len(moments), len(pull)]))
        v += multiply(given.motions, motions)
        return others

    def _solve(self, label: str, load: np.ndarray) -> np.ndarray:
        matrix = self.solvers[label].ksp.getOperators()[0]
        return applied(self.solvers[label].solve, matrix, load) if matrix.size[0] else np.zeros(0)

    def describe(self) -> list[str]:
        given = self.given
        sizes = (matrix.size[0] if matrix else 0 for matrix in (given.viscous, given.middle, given.coarse))
        return ["Multilevel: {} velocities smoothed, {} on the middle level, and {} coarse unknowns".format(*sizes)]
