"""This package's side of large_speed.py."""

import sys
from pathlib import Path

import firedrake as fd
from large_timing import serve

import firedrake_poroshell as ps

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from large_shells import annulus, hemisphere


def prepare(name, degree, cells):
    """It chooses its own load steps."""
    case, options = (annulus, {"across": max(cells // 8, 1)}) if name == "annulus" else (hemisphere, {})
    shell, measure = case(1.0, ps.KoiterShell, cells, degree=degree, **options)

    def solve(_):
        try:
            return measure(ps.StaticSolver(shell).solve()).tolist()
        except fd.ConvergenceError:
            return None

    return solve


if __name__ == "__main__":
    serve(prepare)
