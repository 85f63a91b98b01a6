"""The block methods on a vessel and on contact, from the command line's options alone, beside the direct solver.

scripts/run python benchmarks/block_methods.py [--sizes 0.42 0.16] [--cells 16]
"""

import argparse
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from vessel_cases import ARTERY, FILTER, Case, differences, mesh_file

import firedrake_poroshell as ps

PYTHON = "-pc_type python -pc_python_type firedrake_poroshell.preconditioners."
METHODS = {name: PYTHON + name for name in ("Uzawa", "NestedUzawa", "BlockTriangular", "BlockDiagonal")}
METHODS["Schur"] = "-pc_type fieldsplit -pc_fieldsplit_type schur"
DIRECT = "-pc_type cholesky"


@contextmanager
def command_line(options):
    database = PETSc.Options()
    database.insertString(options)
    try:
        yield
    finally:
        for word in options.split():
            if word.startswith("-"):
                database.delValue(word)


def vessel_error(state, reference):
    """The worst relative difference of an unknown, or of a flux."""
    fluxes = np.array(
        [[*map(s.flux, ("outlet", "wall")), *map(s.seepage, ("inner", "outer"))] for s in (state, reference)]
    )
    return max(*differences(state, reference).values(), *np.abs(fluxes[0] / fluxes[1] - 1))


def vessel_step(case, parameters, options):
    """The first step, and the processor time of its set-up and solve."""
    with command_line(options):
        stepper = case.stepper(parameters, None)
        start = time.process_time()
        return stepper.step(), time.process_time() - start


def contact_solve(shell, obstacle, options, method="interior_point"):
    """The state, the most Krylov steps of any linear solve, and the processor time."""
    with command_line(options):
        solver, steps = ps.ContactSolver(shell, obstacle, method=method), [0]
        solver.ksp.setMonitor(lambda _, step, __: steps.append(step))
        start = time.process_time()
        return solver.solve(), max(steps), time.process_time() - start


def main():
    sys.path.append(str(Path(__file__).parents[1] / "demos"))
    from contact_shell import hypar, table

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=float, nargs="*", default=[0.42, 0.16], help="of the tube's cells, in radii")
    parser.add_argument("--cells", type=int, nargs="*", default=[16], help="along a side of the shell")
    args = parser.parse_args()
    print("| System | Unknowns | Method | Steps | Error | Time over direct |\n" + "| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for size in args.sizes:
            case = Case(mesh_file(folder, "tube", size), "tube")
            for system, parameters in {"artery": ARTERY, "filter": FILTER}.items():
                reference, baseline = vessel_step(case, parameters, DIRECT)
                for name, options in METHODS.items():
                    state, seconds = vessel_step(case, parameters, options)
                    figures = f"{state.iterations} | {vessel_error(state, reference):.0e} | {seconds / baseline:.2f}"
                    print(f"| {system} | {state.unknowns} | {name} | {figures} |", flush=True)
    for cells in args.cells:
        shell = hypar(cells)
        for method in ("interior_point", "active_set"):
            contact_solve(hypar(2), table(), DIRECT)
            reference, _, baseline = contact_solve(shell, table(), DIRECT, method)
            for name, options in METHODS.items():
                state, steps, seconds = contact_solve(shell, table(), options, method)
                error = abs(state.contact_force / reference.contact_force - 1)
                figures = f"{steps} | {error:.0e} | {seconds / baseline:.2f}"
                print(f"| {method} | {state.unknowns} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
