"""The iterative presets' steps, time and memory, beside MUMPS. Prints tables and draws solvers.png.

    scripts/run python benchmarks/solvers.py --quick     a few minutes
    scripts/run python benchmarks/solvers.py             40 minutes, and 11 GB

The part "peers" needs a Python with NGSolve: see --ngsolve.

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
SIZES = {True: ([0.32, 0.2], []), False: ([0.32, 0.2, 0.13, 0.09], [0.14, 0.072, 0.055])}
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
LARGE_SOLIDS = {True: {"mixed": 6}, False: {"two_field": 22, "mixed": 15, "stokes_biot": 14}}
LATER = 14
LOOSER = {"preset": "iterative", "ksp_rtol": 5e-7}
"""About the loosest tolerance that keeps every field within 1e-5."""
PARTS = ("defaults", "box", "solids", "large-solids", "cost", "layers", "heartbeat", "peers", "ranks", "compile")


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
        if task in ("box", "cost", "heartbeat", "ranks") and not (Path(self.folder) / f"{shape}-{size}.msh").exists():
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

    def beside_mumps(self, task, size, shape, ordering, *solvers, **arguments):
        """The run of MUMPS, and then those of some other solvers, each with its worst field's error."""
        runs, path = [], Path(self.folder) / f"fields-{os.getpid()}.npz"
        for solver in (direct_with(ordering), *solvers):
            runs.append(self.run(task, size, shape, solver=solver, fields=str(path), **arguments))
            fields = dict(np.load(path))
            exact = runs[0].setdefault("fields", fields)
            runs[-1]["error"] = max(np.linalg.norm(fields[k] - v) / np.linalg.norm(v) for k, v in exact.items())
        path.unlink()
        del runs[0]["fields"]
        return runs

    def first_steps(self, title, task, cases):
        def rows():
            for shape, size in cases:
                d, r = self.beside_mumps(task, size, shape, "Scotch", "iterative")
                yield [shape, r["unknowns"], r["steps"], r["first"], d["first"], d["first"] / r["first"], r["error"]]

        table(title, ["Case", "Unknowns", "Steps", "Seconds", "MUMPS", "Speed-up", "Worst field's error"], rows())

    def defaults(self):
        def rows():
            options = {"thickness_degree": None, "later": 1}
            self.run("cost", 0.6, solver="iterative", **options)
            for size in (0.2,) if self.quick else (0.135, 0.09):
                d, r = self.beside_mumps("cost", size, "tube", "Scotch", None, **options)
                ratios = d["first"] / r["first"], r["memory"] / d["memory"], d["later"][0] / r["later"][0]
                yield [r["unknowns"], r["steps"], r["first"], d["first"], *ratios, r["error"]]

        headings = ["Unknowns", "Steps", "First step, s", "MUMPS", "Speed-up", "Share of its memory"]
        table("The default wall and solver", [*headings, "Speed-up of the second step", "Error"], rows())

    def layers(self):
        self.run("cost", 0.6, "layered tube", solver="iterative")
        self.first_steps("Four boundary layers", "cost", [("layered tube", 0.4 if self.quick else 0.21)])

    def heartbeat(self):
        def rows():
            for wall in ("rigid", "dry", "porous"):
                self.run("heartbeat", 0.6, wall=wall, solver="iterative", steps=2)
            for size in [0.32] if self.quick else [0.2, 0.12]:
                runs = {
                    w: self.run("heartbeat", size, wall=w, solver=None, steps=12) for w in ("rigid", "dry", "porous")
                }
                for wall, r in runs.items():
                    yield [size, wall, r["unknowns"], r["steps"], r["seconds"], r["seconds"] / runs["rigid"]["seconds"]]

        table(
            "Twelve steps of a heartbeat", ["Cell size", "Wall", "Unknowns", "Steps", "Seconds", "Over rigid"], rows()
        )

    def peers(self, ngsolve):
        headings = ["Case", "Code", "Setting", "Unknowns or cells", "Error", "Seconds", "Speed over the peer's"]
        table("Beside other codes", headings, self.run("peers", None, ngsolve=ngsolve))

    def best_ordering(self, size):
        trials = {name: self.run("cost", size, solver=direct_with(name)) for name in ORDERINGS}
        rows = [[name, r["unknowns"], r["first"], r["memory"]] for name, r in trials.items()]
        table("MUMPS's orderings", ["Ordering", "Unknowns", "First step, s", "Memory, GB"], rows)
        return min(trials, key=lambda name: trials[name]["first"])

    def cost(self, time_axes, memory_axes):
        both, alone = SIZES[self.quick]
        self.run("cost", both[0], solver="iterative", later=1)
        best = self.best_ordering(both[1])
        options = {"later": LATER, "has_traffic": True}
        runs = [self.beside_mumps("cost", size, "tube", best, "iterative", LOOSER, **options) for size in both]
        direct, iterative, looser = map(list, zip(*runs, strict=True))
        iterative += [self.run("cost", size, solver="iterative") for size in alone]

        rows = []
        for r, d in itertools.zip_longest(iterative, direct):
            baseline = [d["first"], d["first"] / r["first"]] if d else ["", ""]
            memory = [r["memory"], *([d["memory"], r["memory"] / d["memory"]] if d else ["", ""])]
            rows.append([r["unknowns"], r["steps"], r["assembly"], r["first"], *baseline, *memory])
        headings = ["Unknowns", "Steps", "Assembly, s", "First step, s", "MUMPS", "Speed-up", "Memory, GB", "MUMPS"]
        table(f"The first step, beside MUMPS with {best}", [*headings, "Share"], rows)

        rows = []
        for d, *tolerances in zip(direct, iterative, looser, strict=False):
            reused = np.mean(d["later"][-LATER // 2 :])
            for name, r in zip(("1e-8", "5e-7"), tolerances, strict=True):
                steps, seconds = (np.mean(r[key][-LATER // 2 :]) for key in ("later steps", "later"))
                lead = d["first"] + sum(d["later"]) - r["first"] - sum(r["later"])
                overtakes = max(round(LATER + 1 + lead / (seconds - reused)), 1) if seconds > reused else "never"
                rows.append([r["unknowns"], name, steps, seconds, reused, reused / seconds, r["error"], overtakes])
        headings = ["Unknowns", "ksp_rtol", "Steps", "Seconds", "MUMPS", "Speed-up", "Error", "MUMPS wins from step"]
        table(f"Later steps: the mean of steps {LATER // 2 + 2} to {LATER + 1}", headings, rows)

        r = iterative[len(both) - 1]
        rows = [
            [part, size, seconds, size / seconds / r["bandwidth"]] for part, (size, seconds) in r["traffic"].items()
        ]
        title = f"One GMRES step at {r['unknowns']} unknowns. One core reads {r['bandwidth']:.3g} GB/s"
        table(title, ["Part", "GB read", "Seconds", "Share of the bandwidth"], rows)

        iterative.sort(key=lambda run: run["unknowns"])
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
        options = {"solver": "iterative", "clock": "perf_counter", "later": 10}
        runs = [self.run("cost", size, ranks=ranks, **options) for ranks in (1, 2)]
        times = [np.array([run["assembly"], run["first"], sum(run["later"])]) for run in runs]
        rows = zip(["Assembly", "First step", "Ten later steps"], *times, times[0] / times[1], strict=True)
        table(f"Ranks, at {runs[0]['unknowns']} unknowns", ["Part", "One rank, s", "Two", "Speed-up"], rows)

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
    parser.add_argument("--ngsolve", default=sys.executable, help="a Python that has NGSolve")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    bench, figure = Bench(args.output, args.quick), Figure(figsize=(13, 4), layout="constrained")
    if "defaults" in args.parts:
        bench.defaults()
    if "box" in args.parts:
        bench.box(figure.add_subplot(1, 3, 1), args.samples or (3 if args.quick else 12))
    if "solids" in args.parts:
        bench.solids()
    if "large-solids" in args.parts:
        bench.first_steps("Large solids, with their assembly", "solid", LARGE_SOLIDS[args.quick].items())
    if "layers" in args.parts:
        bench.layers()
    if "heartbeat" in args.parts:
        bench.heartbeat()
    if "peers" in args.parts:
        bench.peers(args.ngsolve)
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
