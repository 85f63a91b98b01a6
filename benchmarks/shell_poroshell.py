"""This package's side of shell_speed.py."""

import sys
from pathlib import Path

from shell_timing import serve

import firedrake_poroshell as ps

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import shell_benchmarks


def prepare(name, degree, cells):
    build = {"hypar": shell_benchmarks.partly_clamped_hypar, "hyperboloid": shell_benchmarks.hyperboloid}[name]
    shell, point, direction = build(1e-3, ps.NaghdiShell, cells, degree=degree)
    solver, young = ps.StaticSolver(shell), float(shell.material.young)

    def solve(stiffening):
        shell.material.young.assign(stiffening * young)
        return float(solver.solve().probe("displacement", point) @ direction)

    return solve


if __name__ == "__main__":
    serve(prepare)
