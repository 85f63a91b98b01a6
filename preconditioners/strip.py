"""A three-level preconditioner for an incompressible fluid that is tied to a thin structure."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from .core.arrays import applied, multiply
from .core.base import Preconditioner, supplied
from .core.inner import DIRECT, improved
from .core.recall import Recall
from .core.relaxation import Relaxation, Solve
from .two_level import SMOOTHER as TWO_SWEEPS

APPCTX_KEY = "strip"
SWEEPS = {"ksp_type": "richardson", "ksp_max_it": 1, "ksp_norm_type": "none", "pc_type": "sor"}
SMOOTHER = {
    "ksp_type": "preonly",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "a11",
    "fieldsplit_pressure_ksp_type": "preonly",
    "fieldsplit_pressure_pc_type": "sor",
    "fieldsplit_pressure_pc_sor_its": 2,
    **{f"fieldsplit_velocity_{name}": value for name, value in SWEEPS.items()},
    # The pressure limits the convergence, so a sweep back would cost more than it gains.
    "fieldsplit_velocity_pc_sor_local_forward": True,
}
MIDDLE = {**SWEEPS, "ksp_max_it": 2}
# With the usual threshold, a high friction delays so many pivots that the factors double.
COARSE = {**DIRECT, "pc_type": "cholesky", "mat_mumps_cntl_1": 1e-6}
# An incomplete factorisation breaks down in flat cells.
CHEBYSHEV = {**TWO_SWEEPS, "ksp_max_it": 3}
# Gauss–Seidel diverges once the flow crosses a cell in one step.
TRANSPORT = {"ksp_type": "preonly", "pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_mat_ordering_type": "rcm"}
INNER: dict[str, Mapping[str, object]] = {
    "smoother": SMOOTHER,
    "middle": MIDDLE,
    "coarse": COARSE,
    "transport": TRANSPORT,
    "layers": DIRECT,
    "lines": CHEBYSHEV,
    "seepage": MIDDLE,
}


@dataclass
class CellSolver:
    """The inverse of a matrix with a dense block for each cell, whose values lie at `places`."""

    places: np.ndarray
    inverses: np.ndarray

    def __call__(self, load: np.ndarray) -> np.ndarray:
        result = np.empty_like(load)
        result[self.places] = np.einsum("cij,cj->ci", self.inverses, load[self.places])
        return result


@dataclass
class Transport:
    """What `Strip` also needs if the velocity's block is not symmetric. The rest is then for the symmetric terms.

    Attributes:
        rows: The owned rows of the whole velocity.
        is_wetted: For each of them, whether it lies on the structure.
        is_flat: For each of them, whether it lies in a flat cell, where an incomplete factorisation breaks down.
        compliance: How far the coarse system lets each smoothed velocity yield to a unit force.
        block: The whole velocity's block, less the structure's friction. It may be replaced between solves, which
            renews only its own solver.
        forces: Gives the rows of the velocity in the system's product with a vector.
        responses: Gives the system's product with a vector that holds only a velocity.
    """

    rows: np.ndarray
    is_wetted: np.ndarray
    is_flat: np.ndarray
    compliance: np.ndarray
    block: PETSc.Mat
    forces: Callable[[np.ndarray], np.ndarray]
    responses: Callable[[np.ndarray], np.ndarray]


@dataclass
class StripOperators:
    """What `Strip` finds in `appctx["strip"]`. It reads no entry of the system's own matrix.

    Attributes:
        dimension: The velocity's number of components.
        velocity: The owned rows of the velocity that are smoothed.
        pressure: The owned rows of the pressure.
        interface: The velocity's other rows: on the structure, and wherever smoothing would fail.
        structure: The other coarse rows, which meet the fluid only through the interface and the pressure.
        viscous: The block of the velocity with itself.
        gradient: The block of the velocity with the pressure.
        drag: The block of the velocity with the interface.
        compression: The block of the pressure with itself.
        outflow: The block of the pressure with the interface.
        schur: A sparse stand-in for the pressure's Schur complement, sign included, on short scales.
        middle_space: Columns that span the smooth velocities.
        middle: The viscous block on them.
        motions: Columns that span the smoothest velocities, in terms of the middle space.
        clusters: Columns that span the smooth pressures, and every pressure if no velocity is smoothed.
        coarse: The system on the motions, the clusters, the interface and the structure, in that order on each rank.
        cells: The structure's unknowns that each belong to one cell, and that are eliminated from the rest.
        seepage: The flow along a porous structure, which is so weakly coupled to the rest that it is only smoothed.
        lines: The velocity inside boundary layers. The interface holds the ends of the lines that cross them.
        pushing: The block of the pressure with the structure.
    """

    dimension: int
    velocity: np.ndarray
    pressure: np.ndarray
    interface: np.ndarray
    structure: np.ndarray
    viscous: PETSc.Mat
    gradient: PETSc.Mat
    drag: PETSc.Mat
    compression: PETSc.Mat
    outflow: PETSc.Mat
    schur: PETSc.Mat
    middle_space: PETSc.Mat
    middle: PETSc.Mat
    motions: PETSc.Mat
    clusters: PETSc.Mat
    coarse: PETSc.Mat
    cells: tuple[Relaxation, CellSolver] | None = None
    seepage: Relaxation | None = None
    lines: Relaxation | None = None
    transport: Transport | None = None
    pushing: PETSc.Mat | None = None


def with_relaxations(solve: Solve, given: Any, inner_solve: Callable[[str, np.ndarray], np.ndarray]) -> Solve:
    """A solver of all the rows, from one that leaves out `given.lines`, `given.seepage` and `given.cells`."""
    for label, part in (("lines", given.lines), ("seepage", given.seepage)):
        if part is not None:
            solve = partial(part.around, partial(inner_solve, label), solve)
    return solve if given.cells is None else partial(given.cells[0].around, given.cells[1], solve)


class Strip(Preconditioner):
    """A V-cycle on the fluid, whose coarsest level holds the whole structure and so its true impedance.

    Inner solvers:
        strip_smoother_: A fieldsplit over the splits "velocity" and "pressure". The first is also the last step.
        strip_middle_: The smoother of the middle level's velocity.
        strip_coarse_: The coarse problem. A symmetric factorisation by default.
        strip_transport_: With convection, this solver of the velocity takes the place of both smoothers.
        strip_layers_: With convection, the solver of the velocity in flat cells. LU by default.
        strip_lines_: With no convection, the smoother inside boundary layers.
        strip_seepage_: The smoother of the flow along a porous structure.

    Raises:
        ValueError: At set-up, if an option is unknown or invalid, or `appctx["strip"]` is missing.
    """

    name = "strip"

    def initialize(self, pc: PETSc.PC) -> None:
        for label, defaults in INNER.items():
            self.inner_solver(pc, label, defaults, is_coarse=label == "coarse")

    def update(self, pc: PETSc.PC) -> None:
        self.given: StripOperators = supplied(pc, APPCTX_KEY)
        given, smoother, coarse = self.given, self.solvers["smoother"], self.solvers["coarse"]
        coarse.set_operators(given.coarse)
        self.recall = Recall(pc.comm.tompi4py())
        self._transported: PETSc.Mat | None = None
        self._sweeps: list[tuple[str, np.ndarray]] = []
        for label, part in (("seepage", given.seepage), ("lines", given.lines)):
            if part is not None:
                self.solvers[label].set_operators(part.block)
        if given.transport is not None:
            return

        viscous, divergence = given.viscous, PETSc.Mat().createTranspose(given.gradient)
        if smoother.overrides("fieldsplit_velocity_pc_type"):
            viscous = viscous.copy()
            viscous.setBlockSize(given.dimension)
        fluid = PETSc.Mat().createNest([[viscous, given.gradient], [divergence, given.schur]], comm=pc.comm)
        smoother.set_operators(fluid)
        if smoother.ksp.pc.getType() != "fieldsplit":
            raise ValueError(f"-{smoother.prefix}pc_type must be fieldsplit. Change the solvers of its splits instead.")
        smoother.ksp.pc.setFieldSplitIS(*zip(("velocity", "pressure"), fluid.getNestISs()[0], strict=True))
        self.solvers["middle"].set_operators(given.middle)

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if (transport := self.given.transport) is None:
            y.array_w[:] = with_relaxations(self._cycle, self.given, self._solve)(x.array_r)
        else:
            y.array_w[:] = self._least_squares_commutator(transport, x.array_r)
        self.recall.add(x.array_r, y.array_r)

    def _cycle(self, load: np.ndarray) -> np.ndarray:
        given = self.given
        force, source = load[given.velocity], load[given.pressure]
        u, p = np.split(self._solve("smoother", np.concatenate([force, source])), [len(force)])
        force -= multiply(given.gradient, p)
        middle_force = multiply(given.middle_space, force - multiply(given.viscous, u), transpose=True)
        v = self._solve("middle", middle_force)
        smoothed = u + multiply(given.middle_space, v)

        source -= multiply(given.gradient, smoothed, transpose=True) + multiply(given.compression, p)
        traction = multiply(given.drag, smoothed, transpose=True) + multiply(given.outflow, p, transpose=True)
        residuals = [
            multiply(given.motions, middle_force - multiply(given.middle, v), transpose=True),
            multiply(given.clusters, source, transpose=True),
            load[given.interface] - traction,
            load[given.structure] - (0 if given.pushing is None else multiply(given.pushing, p, transpose=True)),
        ]
        motions, clusters, interface, structure = self._solve_coarse(residuals)

        smooth_pressure = multiply(given.clusters, clusters)
        reaction = multiply(given.gradient, smooth_pressure) + multiply(given.drag, interface)
        middle_force -= multiply(given.middle_space, reaction, transpose=True)
        v += multiply(given.motions, motions)
        v += self._solve("middle", middle_force - multiply(given.middle, v))
        u += multiply(given.middle_space, v)
        if given.viscous.size[0]:
            smoother = self.solvers["smoother"].ksp.pc.getFieldSplitSubKSP()[0]
            u = improved(smoother, u, force - reaction, smoother.solve)

        result = np.empty_like(load)
        result[given.velocity], result[given.pressure] = u, p + smooth_pressure
        result[given.interface], result[given.structure] = interface, structure
        return result

    def _least_squares_commutator(self, transport: Transport, load: np.ndarray) -> np.ndarray:
        """The least-squares commutator of Elman et al. (2006), with the coarse system as its Laplacian.

        One projection gives a velocity that conserves mass. A second fits the pressure to that velocity's forces.
        """
        # An inexact solve would lose part of a force that the fluid hands on to the structure.
        rows, inside, result = transport.rows, transport.rows[~transport.is_wetted], np.zeros_like(load)
        result[rows] = self._solve_velocity(transport, load[rows] * ~transport.is_wetted)
        residual = load - transport.responses(result)
        residual[inside], project = 0, with_relaxations(partial(self._project, transport), self.given, self._solve)
        result += project(residual)

        residual = np.zeros_like(load)
        residual[rows] = (load - transport.forces(result))[rows]
        fit = project(residual)
        # Of the fit's velocity, only the friction that it makes is kept.
        moved = fit[rows] * transport.is_wetted
        fit[rows] = moved
        result += fit
        unbalanced = (load - transport.forces(result))[rows] + multiply(transport.block, moved)
        result[rows] += self._solve_velocity(transport, unbalanced) - moved
        return result

    def _solve_velocity(self, transport: Transport, force: np.ndarray) -> np.ndarray:
        """Solve roughly with the velocity's block: outside the flat cells, in them, and outside again."""
        block, is_flat = transport.block, transport.is_flat
        if self._transported is not block:
            self._transported, self._sweeps = block, []
            for label, chosen in (("transport", ~is_flat), ("layers", is_flat)):
                indices = (block.owner_range[0] + np.flatnonzero(chosen)).astype(PETSc.IntType)
                if (rows := PETSc.IS().createGeneral(indices, comm=block.comm)).size:
                    part = block if rows.size == block.size[0] else block.createSubMatrix(rows, rows)
                    self.solvers[label].set_operators(part)
                    self._sweeps.append((label, chosen))
        velocity = np.zeros_like(force)
        for i, (label, chosen) in enumerate([*self._sweeps, *self._sweeps[:-1]]):
            velocity[chosen] += self._solve(label, (force - multiply(block, velocity) if i else force)[chosen])
        return velocity

    def _project(self, transport: Transport, load: np.ndarray) -> np.ndarray:
        """Solve the system in which the smoothed velocity has only its compliance and its coarse motions."""
        given, result = self.given, np.empty_like(load)
        force = load[given.velocity]
        residuals = [
            multiply(given.motions, multiply(given.middle_space, force, transpose=True), transpose=True),
            load[given.pressure] - multiply(given.gradient, transport.compliance * force, transpose=True),
            load[given.interface],
            load[given.structure],
        ]
        motions, pressure, result[given.interface], result[given.structure] = self._solve_coarse(residuals)
        smooth = multiply(given.middle_space, multiply(given.motions, motions))
        result[given.velocity] = smooth + transport.compliance * (force - multiply(given.gradient, pressure))
        result[given.pressure] = pressure
        return result

    def _solve_coarse(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        return np.split(self._solve("coarse", np.concatenate(parts)), np.cumsum([len(part) for part in parts[:-1]]))

    def _solve(self, label: str, load: np.ndarray) -> np.ndarray:
        if label in ("smoother", "middle") and not self.given.viscous.size[0]:
            return np.zeros_like(load)
        solver = self.solvers[label]
        return applied(solver.solve, solver.ksp.getOperators()[0], load)

    def describe(self) -> list[str]:
        sizes = (matrix.size[0] for matrix in (self.given.viscous, self.given.middle, self.given.coarse))
        return ["Strip: {} velocities smoothed, {} on the middle level, and {} coarse unknowns".format(*sizes)]
