"""The time of a contact solve on the thesis's shell, from the mesh to the state, beside that of an earlier commit.

scripts/run python benchmarks/contact_speed.py [--cells 128] [--baseline 3011d83]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
COARSEST, COARSE_TOLERANCE = 16, 1e-4


def measure(checkout, cells, is_nested):
    """It runs under that checkout's `scripts/run`, so the imports are its own."""
    sys.path.insert(0, str(checkout / "demos"))
    # PETSc would take these arguments for its own.
    del sys.argv[1:]
    from contact_shell import hypar, table

    import firedrake_poroshell as ps

    if not Path(ps.__file__).is_relative_to(checkout):
        raise RuntimeError(f"{ps.__file__} is not in {checkout}.")

    def solve(cells, coarsest):
        if not is_nested or cells <= coarsest:
            return ps.ContactSolver(hypar(cells), table()).solve()
        state = ps.ContactSolver(hypar(coarsest), table(), tolerance=COARSE_TOLERANCE).solve()
        while (coarsest := 2 * coarsest) <= cells:
            options = {"tolerance": COARSE_TOLERANCE} if coarsest < cells else {}
            state = ps.ContactSolver(hypar(ps.refine(state, share=1)), table(), **options).solve(start=state)
        return state

    warnings.simplefilter("ignore")
    # This compiles the kernels.
    solve(8, 4)
    began = time.perf_counter()
    state = solve(cells, COARSEST)
    if state.model.comm.rank == 0:
        print(json.dumps([state.unknowns, state.iterations, state.contact_force, time.perf_counter() - began]))


def run(checkout, cells, ranks, is_nested):
    command = [checkout / "scripts/run", *["mpiexec", "-n", str(ranks)] * (ranks > 1), "python", __file__]
    command += ["--cells", str(cells), "--measure", checkout, *["--nested"] * is_nested]
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, choices=[32, 64, 128, 256], default=128, help="128 gives 32,768 triangles")
    parser.add_argument("--baseline", default="3011d83", help="a commit of this repository")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--nested", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args(argv)
    if args.measure:
        measure(args.measure, args.cells, args.nested)
        return

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "-C", CHECKOUT, "archive", args.baseline], check=True, stdout=subprocess.PIPE)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        print("| Run | Ranks | Unknowns | Solves | Reaction | Seconds | Times faster |\n" + "| --- " * 7 + "|")
        runs = [(args.baseline, Path(folder).resolve(), 1, False)]
        runs += [("From cold", CHECKOUT, ranks, False) for ranks in (1, 2)]
        runs += [("From coarser meshes", CHECKOUT, ranks, True) for ranks in (1, 2)]
        baseline = None
        for name, checkout, ranks, is_nested in runs:
            unknowns, solves, force, seconds = run(checkout, args.cells, ranks, is_nested)
            baseline = baseline or seconds
            row = (
                f"| {name} | {ranks} | {unknowns} | {solves} | {force:.4f} | {seconds:.0f} | {baseline / seconds:.1f} |"
            )
            print(row, flush=True)


if __name__ == "__main__":
    main()
