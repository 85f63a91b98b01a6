"""A user's own double saddle point in plain Firedrake, with geometric multigrid in every block.

    scripts/run python demos/three_field_biot.py [--levels 2 3 4 5] [--lame 1e4] [--permeability 1e-4]

This is one time step of Biot's equations, in the displacement u, the total pressure t and the pore pressure p:

    −div(2 ε(u) − t I) = f        div u + (t − p)/λ = 0        (2p − t)/λ − κ Δp = g

The stand-ins for the Schur complements follow Lee, Mardal and Winther (arXiv:1507.03199).
"""

import firedrake as fd
from firedrake.petsc import PETSc

from firedrake_poroshell.command_line import parse, parser_for

METHODS = {
    "Uzawa": ("uzawa", {"ksp_type": "fgmres", "pc_uzawa_steps": "1,1"}),
    "BlockTriangular": ("triangular", {"ksp_type": "fgmres"}),
    "BlockDiagonal": ("diagonal", {"ksp_type": "minres"}),
}


def solve(method, levels, lame=1e4, permeability=1e-4):
    """The unknowns, the Krylov steps, and the errors of the displacement and the pore pressure."""
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), levels)[-1]
    totals, pores = fd.FunctionSpace(mesh, "CG", 1, name="total"), fd.FunctionSpace(mesh, "CG", 1, name="pore")
    space = fd.VectorFunctionSpace(mesh, "CG", 2, name="displacement") * totals * pores
    (u, t, p), (v, s, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    lame, kappa, dx = fd.Constant(lame), fd.Constant(permeability), fd.dx(degree=4)

    def work(u, t, p):
        solid = 2 * fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) - t * fd.div(v) - (fd.div(u) + (t - p) / lame) * s
        return (solid - (2 * p - t) * q / lame - kappa * fd.dot(fd.grad(p), fd.grad(q))) * dx

    # The load is that of a known solution, which keeps its volume.
    x, y = fd.SpatialCoordinate(mesh)
    best_u, best_p = fd.curl(x**2 * fd.sin(x + y)), fd.sin(fd.pi * x) * fd.exp(y)
    solution = fd.Function(space)
    bcs = [fd.DirichletBC(space.sub(0), 0, 1), fd.DirichletBC(space.sub(2), 0, (1, 2))]
    problem = fd.LinearVariationalProblem(work(u, t, p), work(best_u, best_p, best_p), solution, bcs)

    # Each stand-in is a form on its field's own space.
    (t, s), (p, q) = ((fd.TrialFunction(own), fd.TestFunction(own)) for own in (totals, pores))
    schur_operators = {
        "total": (1 / 2 + 1 / lame) * t * s * dx,
        "pore": ((2 * p * q / lame + kappa * fd.dot(fd.grad(p), fd.grad(q))) * dx, fd.DirichletBC(pores, 0, (1, 2))),
    }
    prefix, options = METHODS[method]
    options = options | {"mat_type": "aij", "ksp_rtol": 1e-10, "ksp_gmres_restart": 100, "pc_type": "python"}
    options["pc_python_type"] = f"firedrake_poroshell.preconditioners.{method}"
    options |= {f"{prefix}_{block}_pc_type": "mg" for block in range(3)}
    solver = fd.LinearVariationalSolver(
        problem, solver_parameters=options, options_prefix="biot", appctx={"schur_operators": schur_operators}
    )
    solver.solve()
    errors = fd.errornorm(best_u, solution.sub(0)), fd.errornorm(best_p, solution.sub(2))
    return space.dim(), solver.snes.ksp.getIterationNumber(), *errors


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--levels", type=int, nargs="+", default=[2, 3, 4, 5], help="refinements of 4 × 4 squares")
    parser.add_argument("--lame", type=float, default=1e4, help="λ, over the shear modulus")
    parser.add_argument("--permeability", type=float, default=1e-4, help="κ, times the step")
    args = parse(parser, argv)
    PETSc.Sys.Print(f"| Unknowns | {' | '.join(METHODS)} | Error in u | Error in p |\n" + "| --- " * 6 + "|")
    for levels in args.levels:
        runs = [solve(method, levels, args.lame, args.permeability) for method in METHODS]
        unknowns, _, *errors = runs[0]
        cells = [unknowns, *(run[1] for run in runs), *(f"{error:.1e}" for error in errors)]
        PETSc.Sys.Print(f"| {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main()
