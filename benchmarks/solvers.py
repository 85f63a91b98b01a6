"""The iterative presets' steps, time and memory, beside MUMPS. Prints tables and draws solvers.png.

    scripts/run python benchmarks/solvers.py --quick     a few minutes
    scripts/run python benchmarks/solvers.py             half an hour, and 11 GB

Times are processor times, but for the ranks and the compilation, which need an idle machine.
"""

import argparse
import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

# Settings for the quick mode, and for the full one. Cell sizes are in radii.
# The first list is for both solvers, and the second for the iterative one alone.
SIZES = {True: ([0.32, 0.2], []), False: ([0.32, 0.2, 0.14, 0.12, 0.09], [0.072, 0.055])}
SHAPES = {
    True: {"tube": 0.5, "bifurcation": 0.6, "long tube": 1.0, "membrane": 0.55, "cavity": 0.4},
    False: {"tube": 0.32, "bifurcation": 0.45, "long tube": 0.8, "membrane": 0.35, "cavity": 0.25},
}
ORDERINGS = {
    "Scotch": {"mat_mumps_icntl_7": 3},
    "PORD": {"mat_mumps_icntl_7": 4},
    "AMF": {"mat_mumps_icntl_7": 2},
    "METIS": {"pc_factor_mat_ordering_type": "metisnd"},
}
SOLIDS = {
    True: [("mixed", 3, 3), ("stokes_biot", 3, 3)],
    False: [("two_field", 4, 16), ("mixed", 4, 16), ("mixed", 10, 4), ("stokes_biot", 4, 16), ("stokes_biot", 8, 4)],
}
"""The model, its cells along a side, and the number of samples."""
LATER = 14
PARTS = ("box", "solids", "cost", "ranks", "compile")


def direct_with(ordering):
    return {"preset": "direct", **ORDERINGS[ordering]}


def table(title, headings, rows):
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n" + "| --- " * len(headings) + "|")
    for row in rows:
        print("| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in row) + " |", flush=True)


def tenfold_growth(runs):
    """How time and memory grow between runs about ten times apart in size, as factors for exactly ten times."""
    for small, large in itertools.combinations(runs, 2):
        if 9 < (ratio := large["unknowns"] / small["unknowns"]) < 13:
            factors = [(large[key] / small[key]) ** (1 / math.log10(ratio)) for key in ("first", "memory")]
            yield [small["unknowns"], large["unknowns"], *factors]


class Bench:
    def __init__(self, folder, quick):
        self.folder, self.quick = str(folder), quick

    def run(self, task, size, shape="tube", ranks=1, environment=None, **arguments):
        if task != "mesh" and not (Path(self.folder) / f"{shape}-{size}.msh").exists():
            self.run("mesh", size, shape)
        request = json.dumps({"folder": self.folder, "task": task, "size": size, "shape": shape, **arguments})
        command = [
            *(["mpiexec", "-n", str(ranks)] if ranks > 1 else []),
            sys.executable,
            str(Path(__file__).with_name("solver_run.py")),
        ]
        environment = os.environ | (environment or {}) | {"SOLVER_RUN": request}
        output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
        return json.loads(output.splitlines()[-1])

    def box(self, axes, samples):
        rows = []
        for seed, (shape, size) in enumerate(SHAPES[self.quick].items()):
            runs = self.run("box", size, shape, samples=samples, seed=seed)
            steps = [run["steps"] for run in runs]
            rows.append(
                [shape, runs[0]["unknowns"], f"{min(steps)} to {max(steps)}", f"{max(r['error'] for r in runs):.0e}"]
            )
            axes.plot([shape] * len(steps), steps, "o", alpha=0.5)
        axes.set(ylabel="GMRES steps", ylim=(0, 50), title="Over the box of parameters")
        axes.tick_params(axis="x", rotation=30)
        table(
            f"Steps at {samples} random points of the box", ["Shape", "Unknowns", "Steps", "Worst field's error"], rows
        )

    def solids(self):
        def rows():
            for model, cells, samples in SOLIDS[self.quick]:
                command = [sys.executable, Path(__file__).with_name("solid_iterations.py"), "--model", model]
                command += ["--cells", str(cells), "--samples", str(samples)]
                lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
                unknowns, *_, steps, errors, times = np.loadtxt(lines[-samples:], ndmin=2).T
                spans = f"{steps.min():.0f} to {steps.max():.0f}", f"{times.min():.1f} to {times.max():.1f}"
                yield [model, cells, samples, int(unknowns[0]), spans[0], f"{errors.max():.0e}", spans[1]]

        headings = ["Model", "Cells", "Samples", "Unknowns", "Steps", "Worst field's error", "Time over MUMPS's"]
        table("Solids at random points of the box", headings, rows())

    def best_ordering(self, size):
        trials = {name: self.run("cost", size, solver=direct_with(name)) for name in ORDERINGS}
        rows = [[name, r["unknowns"], r["first"], r["memory"]] for name, r in trials.items()]
        table("MUMPS's orderings", ["Ordering", "Unknowns", "First step, s", "Memory, GB"], rows)
        return min(trials, key=lambda name: trials[name]["first"])

    def cost(self, time_axes, memory_axes):
        both, alone = SIZES[self.quick]
        self.run("cost", both[0], solver="iterative", later=1)
        best = self.best_ordering(both[-2])
        direct = [self.run("cost", size, solver=direct_with(best), later=3) for size in both]
        iterative = [self.run("cost", size, solver="iterative", later=LATER * (size in both)) for size in both + alone]

        rows = []
        for r, d in itertools.zip_longest(iterative, direct):
            baseline = [d["first"], d["first"] / r["first"]] if d else ["", ""]
            memory = [r["memory"], *([d["memory"], r["memory"] / d["memory"]] if d else ["", ""])]
            rows.append([r["unknowns"], r["steps"], r["assembly"], r["first"], *baseline, *memory])
        headings = ["Unknowns", "Steps", "Assembly, s", "First step, s", "MUMPS", "Speed-up", "Memory, GB", "MUMPS"]
        table(f"The first step, beside MUMPS with {best}", [*headings, "Share"], rows)

        rows = []
        for r, d in zip(iterative, direct, strict=False):
            settled, reused = r["later"][-LATER // 2 :], np.mean(d["later"])
            steps = np.mean(r["later steps"][-LATER // 2 :])
            times = np.cumsum([r["first"] - d["first"], *(np.array(r["later"] + settled * 1000) - reused)])
            overtakes = int(np.argmax(times > 0)) + 1 if times.max() > 0 else "never"
            rows.append([r["unknowns"], steps, np.mean(settled), reused, overtakes])
        headings = ["Unknowns", "GMRES steps", "Seconds", "MUMPS", "MUMPS wins from step"]
        table(f"Later steps: the mean of steps {LATER // 2 + 2} to {LATER + 1}", headings, rows)

        if growth := list(tenfold_growth(iterative)):
            table("Ten times the unknowns", ["From", "To", "Factor in time", "Factor in memory"], growth)
        for axes, key, label in (
            (time_axes, "first", "set-up and one solve, s"),
            (memory_axes, "memory", "peak memory, GB"),
        ):
            for name, runs in (("iterative", iterative), (f"MUMPS, {best}", direct)):
                axes.loglog([r["unknowns"] for r in runs], [r[key] for r in runs], "o-", label=name)
            axes.set(xlabel="unknowns", ylabel=label)
            axes.legend()

    def ranks(self):
        size = 0.2 if self.quick else 0.09
        runs = {
            ranks: self.run("cost", size, ranks=ranks, solver="iterative", clock="perf_counter")
            for ranks in (1, 2, 3, 4)
        }
        rows = [
            [
                n,
                run["steps"],
                *(runs[1][key] / run[key] if n <= os.cpu_count() else "" for key in ("assembly", "first")),
            ]
            for n, run in runs.items()
        ]
        headings = ["Ranks", "Steps", "Speed-up of assembly", "Speed-up of the first step"]
        table(f"Ranks, at {runs[1]['unknowns']} unknowns. Speed-ups need a core for each", headings, rows)

    def compile(self):
        with tempfile.TemporaryDirectory() as cache:
            environment = {"PYOP2_CACHE_DIR": f"{cache}/pyop2", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{cache}/tsfc"}
            self.run("mesh", 0.6)
            rows = []
            for start in ("cold", "warm"):
                before, began = len(list(Path(cache).rglob("*.so"))), time.perf_counter()
                self.run("cost", 0.6, environment=environment, solver="iterative")
                rows.append([start, time.perf_counter() - began, len(list(Path(cache).rglob("*.so"))) - before])
        table("A small run, from start to exit", ["Cache", "Seconds", "Kernels compiled"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--samples", type=int, help="points of the box for each shape (12, or 3 if quick)")
    parser.add_argument("--output", type=Path, default=Path("results/solvers"), help="for the meshes and the plots")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    bench, figure = Bench(args.output, args.quick), Figure(figsize=(13, 4), layout="constrained")
    if "box" in args.parts:
        bench.box(figure.add_subplot(1, 3, 1), args.samples or (3 if args.quick else 12))
    if "solids" in args.parts:
        bench.solids()
    if "cost" in args.parts:
        bench.cost(figure.add_subplot(1, 3, 2), figure.add_subplot(1, 3, 3))
    if "ranks" in args.parts:
        bench.ranks()
    if "compile" in args.parts:
        bench.compile()
    if figure.axes:
        figure.savefig(args.output / "solvers.png", dpi=90)


if __name__ == "__main__":
    main()
