"""The linear solves that a contact method takes as the mesh is refined and the shell thinned.

scripts/run python benchmarks/contact_steps.py [--cells 16 32 64] [--thickness 0.8 0.08] [--method active_set]
"""

import argparse
import itertools
import math
import sys
import time
from pathlib import Path

from firedrake.petsc import PETSc

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from contact_shell import hypar, largest_residuals, table


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, nargs="+", default=[16, 32, 64], help="128 gives 32,768 triangles")
    parser.add_argument("--thickness", type=float, nargs="+", default=[0.8, 0.08])
    parser.add_argument("--method", default="interior_point")
    parser.add_argument("--element", default="hybrid")
    parser.add_argument("--solver", help="a preset, such as uzawa")
    parser.add_argument("--nested", action="store_true", help="start from coarser meshes, whose time counts too")
    parser.add_argument("--adapt", type=int, default=0, help="go on through so many adapted meshes")
    parser.add_argument("--monitor", action="store_true")
    args = parse(parser, argv)

    columns = ["Triangles", "Thickness", "Unknowns", "Steps", "Residual", "Reaction", "Energy", "Least gap", "Seconds"]
    columns.append("Most Krylov steps")
    PETSc.Sys.Print("| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")
    for cells, thickness in itertools.product(args.cells, args.thickness):
        krylov = [0]

        def solve(mesh, start=None, thickness=thickness, krylov=krylov):
            shell = hypar(mesh, thickness, element=args.element)
            solver = ps.ContactSolver(
                shell, table(), method=args.method, monitor=args.monitor, solver_parameters=args.solver
            )
            solver.ksp.setMonitor(lambda _, step, __: krylov.append(step))
            return solver.solve(start=start)

        began, coarser = time.perf_counter(), int(math.log2(cells / 8)) * args.nested
        state = solve(cells >> coarser)
        for _ in range(coarser):
            state = solve(ps.refine(state, share=1), state)
        report(state, thickness, began, krylov)
        for _ in range(args.adapt):
            state = solve(ps.refine(state), state)
            report(state, thickness, began, krylov)
        del state
        PETSc.garbage_cleanup()


def report(state, thickness, began, krylov):
    seconds, mesh = time.perf_counter() - began, state.model.mesh
    with state.gap.dat.vec_ro as gap:
        least_gap = gap.min()[1]
    PETSc.Sys.Print(
        f"| {mesh.comm.allreduce(mesh.cell_set.size)} | {thickness} | {state.unknowns} | {state.iterations} "
        f"| {largest_residuals(state.history)[-1]:.0e} | {state.contact_force:.4f} "
        f"| {state.strain_energy:.4f} | {least_gap:.1e} | {seconds:.0f} | {max(krylov)} |"
    )


if __name__ == "__main__":
    main()
