"""The default contact solver beside the thesis's Uzawa iteration in FreeFem++, on the same discrete problem.

scripts/run python benchmarks/contact_freefem.py [--steps 0.9 0.95 0.96]

It needs FreeFem++ (`apt-get install --no-install-recommends freefem++`). Times are CPU seconds on one rank.
"""

import argparse
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import firedrake as fd

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from contact_shell import hypar, table


def freefem(step, most_steps):
    """The figures that the script prints, by name."""
    script = Path(__file__).with_name("contact_uzawa.edp")
    command = ["FreeFem++", "-nw", "-ns", "-v", "0", script, "-n", "16", "-alpha", str(step), "-maxit", str(most_steps)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {name: float(value) for name, value in re.findall(r"(\w+) (-?\d[\d.e+-]*)", output)}


def timed(action, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        state = action()
        times.append(time.process_time() - start)
    return state, min(times)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=float, nargs="+", default=[0.9, 0.95, 0.96], help="the α to try in FreeFem++")
    parser.add_argument("--most-steps", type=int, default=10_000)
    args = parse(parser, argv)
    if shutil.which("FreeFem++") is None or fd.COMM_WORLD.size > 1:
        parser.error("this needs FreeFem++ on the PATH, and one rank")

    print("| Run | Linear solves | Reaction | CPU s | Times faster |\n" + "| --- " * 5 + "|")
    baselines = []
    for step in args.steps:
        run = freefem(step, args.most_steps)
        seconds, note = run["cpu_setup_s"] + run["cpu_loop_s"], "" if run["converged"] else ", not converged"
        print(f"| FreeFem++, α = {step}{note} | {run['iterations']:.0f} | {run['force']:.4f} | {seconds:.1f} | |")
        baselines += [seconds] if run["converged"] else []
    if not baselines:
        sys.exit("FreeFem++ converged with none of these steps.")

    thickness = fd.Constant(0.8)
    solver = ps.ContactSolver(hypar(16, thickness, element="khenfer"), table())
    solver.solve()

    def reassembled():
        thickness.assign(float(thickness) * (1 + 1e-14))
        return solver.solve(warm_start=False)

    for name, action in {
        "New mesh, shell and solver": lambda: ps.ContactSolver(hypar(16, element="khenfer"), table()).solve(),
        "Same solver, matrices assembled again": reassembled,
        "Same solver": lambda: solver.solve(warm_start=False),
    }.items():
        state, seconds = timed(action)
        figures = f"{state.iterations} | {state.contact_force:.4f} | {seconds:.2f} | {min(baselines) / seconds:.0f}"
        print(f"| {name} | {figures} |")


if __name__ == "__main__":
    main()
