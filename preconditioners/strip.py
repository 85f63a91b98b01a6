"""A two-level preconditioner for an incompressible fluid that is tied to a thin structure."""

from dataclasses import dataclass

import numpy as np
from firedrake import dmhooks
from firedrake.petsc import PETSc

from .base import DIRECT, Preconditioner
from .galerkin import galerkin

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


@dataclass
class StripOperators:
    """What `Strip` finds in `appctx["strip"]`.

    Attributes:
        velocity: The velocity's unknowns away from the structure.
        pressure: The pressure's unknowns.
        schur: A sparse stand-in for the pressure's Schur complement, sign included, on short scales.
        coarse_space: Columns that span all other unknowns, and the smooth part of the velocity and the pressure.
        redundant: For each owned column, whether it might depend on the others.
    """

    velocity: PETSc.IS
    pressure: PETSc.IS
    schur: PETSc.Mat
    coarse_space: PETSc.Mat
    redundant: np.ndarray


class Strip(Preconditioner):
    """Smooths the fluid, solves the structure together with a coarse fluid, and smooths the velocity again.

    The coarse problem is a Galerkin product, so it holds the structure's true impedance and the fluid's slow modes.

    Inner solvers:
        strip_smoother_: A fieldsplit over the splits "velocity" and "pressure". The first is also the last step.
        strip_coarse_: The coarse problem. A symmetric factorisation by default.
    """

    name = "strip"

    def initialize(self, pc: PETSc.PC) -> None:
        self.inner_solver(pc, "smoother", SMOOTHER)
        self.inner_solver(pc, "coarse", {**DIRECT, "pc_type": "cholesky"})

    def update(self, pc: PETSc.PC) -> None:
        context = dmhooks.get_appctx(pc.getDM())
        if context is None or APPCTX_KEY not in context.appctx:
            raise ValueError(f"Strip needs appctx[{APPCTX_KEY!r}], which the preset 'iterative' supplies.")
        self.given: StripOperators = context.appctx[APPCTX_KEY]
        matrix, given = pc.getOperators()[1], self.given
        if matrix.getType() == PETSc.Mat.Type.NEST:
            raise ValueError("Strip needs mat_type aij.")

        coarse, images = galerkin(matrix, given.coarse_space, given.redundant, [given.velocity, given.pressure])
        self.coarse_forces, self.coarse_pressure = images
        self.solvers["coarse"].set_operators(coarse)

        self.viscous = matrix.createSubMatrix(given.velocity, given.velocity)
        self.gradient = matrix.createSubMatrix(given.velocity, given.pressure)
        divergence = matrix.createSubMatrix(given.pressure, given.velocity)
        fluid = PETSc.Mat().createNest([[self.viscous, self.gradient], [divergence, given.schur]], comm=pc.comm)
        smoother = self.solvers["smoother"]
        smoother.set_operators(fluid)
        self.parts = fluid.getNestISs()[0]
        if smoother.ksp.pc.getType() != "fieldsplit":
            raise ValueError(f"-{smoother.prefix}pc_type must be fieldsplit. Change the solvers of its splits instead.")
        smoother.ksp.pc.setFieldSplitIS(*zip(("velocity", "pressure"), self.parts, strict=True))
        self.fluid_load, self.fluid_guess = (PETSc.Vec().createMPI(fluid.sizes[0], comm=pc.comm) for _ in range(2))
        self.coarse_load, self.coarse_solution = (
            given.coarse_space.createVecRight(),
            given.coarse_space.createVecRight(),
        )
        (self.p, self.force), self.u = self.gradient.createVecs(), self.viscous.createVecRight()
        start = matrix.owner_range[0]
        self.velocity_rows, self.pressure_rows = given.velocity.indices - start, given.pressure.indices - start

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        count, u, p, force = len(self.velocity_rows), self.u, self.p, self.force
        self.fluid_load.array_w[:count] = x.array_r[self.velocity_rows]
        self.fluid_load.array_w[count:] = x.array_r[self.pressure_rows]
        self.solvers["smoother"].solve(self.fluid_load, self.fluid_guess)
        u.array_w[:], p.array_w[:] = self.fluid_guess.array_r[:count], self.fluid_guess.array_r[count:]

        self.coarse_forces.multTranspose(u, self.coarse_solution)
        self.coarse_pressure.multTransposeAdd(p, self.coarse_solution, self.coarse_solution)
        self.given.coarse_space.multTranspose(x, self.coarse_load)
        self.coarse_load.axpy(-1, self.coarse_solution)
        self.solvers["coarse"].solve(self.coarse_load, self.coarse_solution)
        self.given.coarse_space.mult(self.coarse_solution, y)

        self.gradient.mult(p, force)
        self.coarse_forces.multAdd(self.coarse_solution, force, force)
        force.array[:] = x.array_r[self.velocity_rows] - force.array_r
        self._smooth_again(force, u)
        y.array[self.velocity_rows] += u.array_r
        y.array[self.pressure_rows] += p.array_r

    def _smooth_again(self, force: PETSc.Vec, u: PETSc.Vec) -> None:
        ksp = self.solvers["smoother"].ksp.pc.getFieldSplitSubKSP()[0]
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
        ksp.solve(force, u)
        ksp.setInitialGuessNonzero(False)

    def describe(self) -> list[str]:
        fine, coarse = self.given.coarse_space.size
        return [f"Strip: {coarse} coarse unknowns out of {fine}"]
