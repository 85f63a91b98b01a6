"""The block preconditioners on a problem of one's own: optimal control of Poisson's equation.

Minimise ½‖y − target‖² + ½β‖u‖² subject to −Δy = u + source, with y = 0 on the boundary. In the order control u,
adjoint p, state y, the optimality system is the tridiagonal double saddle point [βM −M 0; −M 0 K; 0 K M].

    python demos/optimal_control.py --cells 16 32 64 --beta 1e-2 1e-6
    python demos/optimal_control.py --methods diagonal -control_ksp_view

Flags that are not the demo's go to PETSc. The solver's prefix is `control_`.
"""

import itertools
from collections import namedtuple

import firedrake as fd
from firedrake.petsc import PETSc

from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.preconditioners import fieldsplit_preset

CONTROL, ADJOINT, STATE = range(3)
PACKAGE = "firedrake_poroshell.preconditioners"


class MatchedSchur(fd.PCBase):
    """An inner preconditioner of one's own: M + βKM⁻¹K is within a factor 2 of FM⁻¹F, where F = M + √βK.

    Its operator is F, which is second order and so suits multigrid.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        self.factor = PETSc.KSP().create(comm=pc.comm)
        self.factor.setOptionsPrefix(pc.getOptionsPrefix() + "factor_")
        self.update(pc)
        self.factor.setFromOptions()
        self.mass = self.get_appctx(pc)["mass"].petscmat
        self.work = self.mass.createVecRight()

    def update(self, pc: PETSc.PC) -> None:
        self.factor.setOperators(*pc.getOperators())

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.factor.solve(x, y)
        self.mass.mult(y, self.work)
        self.factor.solve(self.work, y)

    applyTranspose = apply


def python_pc(name: str, ksp_type: str, **options: object) -> dict[str, object]:
    return {"ksp_type": ksp_type, "pc_type": "python", "pc_python_type": f"{PACKAGE}.{name}", **options}


MASS_SOLVER = {
    "ksp_type": "chebyshev",
    "ksp_chebyshev_eigenvalues": "0.5,2",  # those of diag(M)⁻¹M on linear triangles
    "ksp_max_it": 5,
    "ksp_norm_type": "none",
    "pc_type": "jacobi",
}
METHODS = {
    "diagonal": python_pc("BlockDiagonal", "minres"),
    "triangular": python_pc("BlockTriangular", "fgmres"),
    "augmented": python_pc("AugmentedLagrangian", "fgmres", pc_augmented={"1_operator": "selfp", "gamma": 1e8}),
    "uzawa": python_pc("Uzawa", "fgmres", pc_uzawa={"0_fields": "0,2", "1_fields": "1", "1_operator": "selfp"}),
    "fieldsplit": {},  # a preset, which depends on the function space
    # No factorisation on the fine mesh.
    "multigrid": python_pc(
        "BlockTriangular",
        "fgmres",
        triangular_0=MASS_SOLVER,
        triangular_1=MASS_SOLVER,
        triangular_2={
            "pc_type": "python",
            "pc_python_type": f"{__name__}.MatchedSchur",
            # F is inverted twice, which amplifies its error: one cycle is not enough on a fine mesh.
            "factor": {"ksp_type": "cg", "ksp_rtol": 1e-5, "pc_type": "gamg"},
        },
    ),
}
Result = namedtuple("Result", "iterations state_error control_error")


def solve(cells: int, beta: float, method: str) -> Result:
    """Solve on a square of cells × cells. The errors are relative, in L², against the exact optimum."""
    mesh = fd.UnitSquareMesh(cells, cells)
    dx = fd.dx(degree=4)
    weight = fd.Constant(beta)

    # Choose the optimum, and derive the data that lead to it.
    x1, x2 = fd.SpatialCoordinate(mesh)
    bubble = 16 * x1 * (1 - x1) * x2 * (1 - x2)
    best_state, best_control = bubble * fd.exp(x1), 20 * bubble * fd.cos(3 * x2)
    source = -fd.div(fd.grad(best_state)) - best_control
    target = best_state - weight * fd.div(fd.grad(best_control))

    linear = fd.FunctionSpace(mesh, "CG", 1)
    space = linear * linear * linear
    (u, p, y), (v, q, z) = fd.TrialFunctions(space), fd.TestFunctions(space)
    a = (weight * u * v - p * v - u * q + y * z) * dx
    a += (fd.inner(fd.grad(y), fd.grad(q)) + fd.inner(fd.grad(p), fd.grad(z))) * dx
    load = (source * q + target * z) * dx
    bcs = [fd.DirichletBC(space.sub(field), 0, "on_boundary") for field in (ADJOINT, STATE)]

    parameters = {"mat_type": "aij", "ksp_rtol": 1e-8, "ksp_gmres_restart": 100, **METHODS[method]}
    if method == "fieldsplit":
        parameters |= fieldsplit_preset("schur", space, [[CONTROL, STATE], [ADJOINT]])

    # The first Schur complement is M/β. Without an operator, the second is approximated from the matrix.
    trial, test = fd.TrialFunction(linear), fd.TestFunction(linear)
    mass, edge = trial * test * dx, fd.DirichletBC(linear, 0, "on_boundary")
    appctx = {"schur_operators": {ADJOINT: (1 / weight * mass, edge)}}
    if method == "multigrid":
        stiffness = fd.inner(fd.grad(trial), fd.grad(test)) * dx
        appctx["schur_operators"][STATE] = (mass + fd.sqrt(weight) * stiffness, edge)
        appctx["mass"] = fd.assemble(mass, bcs=edge)

    solution = fd.Function(space)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, load, solution, bcs=bcs),
        solver_parameters=parameters,
        options_prefix="control_",
        appctx=appctx,
    )
    solver.solve()

    def error(field: int, exact: fd.Function) -> float:
        found = solution.subfunctions[field]
        return (fd.assemble((found - exact) ** 2 * dx) / fd.assemble(exact**2 * dx)) ** 0.5

    return Result(solver.snes.ksp.getIterationNumber(), error(STATE, best_state), error(CONTROL, best_control))


def main(argv: list[str] | None = None) -> dict[tuple[str, int, float], Result]:
    """The results by method, number of cells and β."""
    parser = parser_for(__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[16, 32, 64], help="cells along each side")
    parser.add_argument("--beta", type=float, nargs="+", default=[1e-2, 1e-6], help="cost of the control")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    database = PETSc.Options()
    before = database.getAll()
    arguments = parse(parser, argv)
    if min(arguments.cells) < 2 or not all(beta > 0 for beta in arguments.beta):
        parser.error("--cells must be at least 2, and --beta positive")

    results = {}
    PETSc.Sys.Print(f"{'method':<12}{'beta':>8}{'cells':>7}{'iterations':>12}{'state error':>13}{'control error':>15}")
    try:
        for method, beta, cells in itertools.product(arguments.methods, arguments.beta, arguments.cells):
            result = results[method, cells, beta] = solve(cells, beta, method)
            PETSc.Sys.Print(
                f"{method:<12}{beta:>8.0e}{cells:>7}{result.iterations:>12}"
                f"{result.state_error:>13.3e}{result.control_error:>15.3e}"
            )
    finally:
        # A second call in the same process must not inherit this one's flags.
        for name in database.getAll().keys() - before.keys():
            del database[name]
    return results


if __name__ == "__main__":
    main()
