"""Time to 1% on the slit annulus and the hemisphere with a hole, beside NGSolve, on one core each, warm.

    python3 -m venv /tmp/ngsolve && /tmp/ngsolve/bin/pip install ngsolve numpy
    scripts/run python benchmarks/large_speed.py --ngsolve /tmp/ngsolve/bin/python

Each code takes its best degree. Our time includes making the mesh and the model. NGSolve's is that of its solve alone,
with compiled forms, on the first mesh from ours onwards that is within 1%. Times are processor times.
"""

import os
import sys
from functools import partial
from pathlib import Path

import firedrake as fd
from large_timing import CELLS, is_accurate
from shell_speed import run
from shell_timing import least_time

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from large_shells import annulus, hemisphere


def solve(name, degree, cells, _=None):
    case, options = (annulus, {"across": max(cells // 8, 1)}) if name == "annulus" else (hemisphere, {})
    shell, measure = case(1.0, ps.KoiterShell, cells, degree=degree, **options)
    try:
        return measure(ps.StaticSolver(shell).solve())
    except fd.ConvergenceError:
        return None


def quickest(name, degree):
    cells = next(cells for cells in CELLS[name] if is_accurate(name, solve(name, degree, cells)))
    return {"degree": degree, "cells": cells, "seconds": least_time(partial(solve, name, degree, cells), 3)}


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--ngsolve", default=sys.executable, help="a Python that has NGSolve")
    parser.add_argument("--degrees", type=int, nargs="+", default=[3, 4])
    args = parse(parser)
    # Its compiler's wrapper lies beside its Python.
    os.environ["PATH"] = os.pathsep.join([str(Path(args.ngsolve).parent), os.environ["PATH"]])
    print("| Case | This package | NGSolve | Times faster |\n" + "| --- " * 4 + "|")
    for name in CELLS:
        own = [quickest(name, degree) for degree in args.degrees]
        other = [run(args.ngsolve, "large_ngsolve.py", [name, found["degree"], found["cells"]]) for found in own]
        ours, theirs = (min(filter(None, runs), key=lambda found: found["seconds"]) for runs in (own, other))
        cells = " | ".join(
            f"{r['seconds']:.2f} s (degree {r['degree']}, {r['cells']} cells along)" for r in (ours, theirs)
        )
        print(
            f"| {name} | {cells}, {theirs['steps']} load steps | {theirs['seconds'] / ours['seconds']:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
