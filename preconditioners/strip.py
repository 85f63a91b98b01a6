"""A three-level preconditioner for an incompressible fluid that is tied to a thin structure."""

from dataclasses import dataclass

import numpy as np
from firedrake import dmhooks
from firedrake.petsc import PETSc

from .core.arrays import applied, multiply
from .core.base import DIRECT, Preconditioner
from .core.blocks import as_aij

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
}
MIDDLE = {**SWEEPS, "ksp_max_it": 2}
# With the usual threshold, a high friction delays so many pivots that the factors double.
COARSE = {**DIRECT, "pc_type": "cholesky", "mat_mumps_cntl_1": 1e-6}


@dataclass
class StripOperators:
    """What `Strip` finds in `appctx["strip"]`. It reads no entry of the system's own matrix.

    Attributes:
        dimension: The velocity's number of components.
        velocity: The owned rows of the velocity that are smoothed.
        pressure: Those of the pressure.
        interface: The velocity's other rows: on the structure, and wherever smoothing would fail.
        structure: All the others, which meet the fluid only through the interface.
        viscous: The block of the velocity with itself.
        gradient: That of the velocity with the pressure.
        drag: That of the velocity with the interface.
        compression: That of the pressure with itself.
        outflow: That of the pressure with the interface.
        schur: A sparse stand-in for the pressure's Schur complement, sign included, on short scales.
        middle_space: Columns that span the smooth velocities.
        middle: The viscous block on them.
        motions: Columns that span the smoothest velocities, in terms of the middle space.
        clusters: Columns that span the smooth pressures, and every pressure if no velocity is smoothed.
        coarse: The system on the motions, the clusters, the interface and the structure, in that order on each rank.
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


class Strip(Preconditioner):
    """A V-cycle on the fluid, whose coarsest level holds the whole structure and so its true impedance.

    Inner solvers:
        strip_smoother_: A fieldsplit over the splits "velocity" and "pressure". The first is also the last step.
        strip_middle_: The smoother of the middle level's velocity.
        strip_coarse_: The coarse problem. A symmetric factorisation by default.
    """

    name = "strip"

    def initialize(self, pc: PETSc.PC) -> None:
        for label, defaults in (("smoother", SMOOTHER), ("middle", MIDDLE), ("coarse", COARSE)):
            self.inner_solver(pc, label, defaults)

    def update(self, pc: PETSc.PC) -> None:
        context = dmhooks.get_appctx(pc.getDM())
        if context is None or APPCTX_KEY not in context.appctx:
            raise ValueError(f"Strip needs appctx[{APPCTX_KEY!r}], which the preset 'iterative' supplies.")
        self.given: StripOperators = context.appctx[APPCTX_KEY]
        given, smoother, coarse = self.given, self.solvers["smoother"], self.solvers["coarse"]

        # Beside the defaults, few methods take a matrix of which only one triangle is stored.
        viscous, divergence = given.viscous, PETSc.Mat().createTranspose(given.gradient)
        if smoother.overrides("fieldsplit_velocity_pc_type"):
            viscous = as_aij(viscous)
            viscous.setBlockSize(given.dimension)
        fluid = PETSc.Mat().createNest([[viscous, given.gradient], [divergence, given.schur]], comm=pc.comm)
        smoother.set_operators(fluid)
        if smoother.ksp.pc.getType() != "fieldsplit":
            raise ValueError(f"-{smoother.prefix}pc_type must be fieldsplit. Change the solvers of its splits instead.")
        smoother.ksp.pc.setFieldSplitIS(*zip(("velocity", "pressure"), fluid.getNestISs()[0], strict=True))
        self.solvers["middle"].set_operators(given.middle)
        coarse.set_operators(as_aij(given.coarse) if coarse.overrides("pc_type") else given.coarse)

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given, load = self.given, x.array_r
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
            load[given.structure],
        ]
        ends = np.cumsum([len(part) for part in residuals[:-1]])
        motions, clusters, interface, structure = np.split(self._solve("coarse", np.concatenate(residuals)), ends)

        smooth_pressure = multiply(given.clusters, clusters)
        reaction = multiply(given.gradient, smooth_pressure) + multiply(given.drag, interface)
        middle_force -= multiply(given.middle_space, reaction, transpose=True)
        v += multiply(given.motions, motions)
        v += self._solve("middle", middle_force - multiply(given.middle, v))
        u += multiply(given.middle_space, v)
        if given.viscous.size[0]:
            velocity_smoother = self.solvers["smoother"].ksp.pc.getFieldSplitSubKSP()[0]
            u += applied(velocity_smoother.solve, given.viscous, force - reaction - multiply(given.viscous, u))

        result = y.array_w
        result[given.velocity], result[given.pressure] = u, p + smooth_pressure
        result[given.interface], result[given.structure] = interface, structure

    def _solve(self, label: str, load: np.ndarray) -> np.ndarray:
        if label != "coarse" and not self.given.viscous.size[0]:
            return np.zeros_like(load)
        solver = self.solvers[label]
        return applied(solver.solve, solver.ksp.getOperators()[0], load)

    def describe(self) -> list[str]:
        sizes = (matrix.size[0] for matrix in (self.given.viscous, self.given.middle, self.given.coarse))
        return ["Strip: {} velocities smoothed, {} on the middle level, and {} coarse unknowns".format(*sizes)]
