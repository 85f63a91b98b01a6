"""The preset "uzawa": its steps over the parameters and the meshes, its time beside MUMPS, and its messages.

    scripts/run python benchmarks/uzawa.py [--parts box growth speed ranks] [--quick]

All of it takes 40 minutes and 15 GB. The part "ranks" needs Open MPI 4, whose monitor counts the messages. Its ranks
may share cores, since it reads no clock.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
from solvers import SHAPES, Bench, table

PARTS = ("box", "growth", "speed", "ranks")
DENSITIES = {"no": None, "yes": 1060}
REPEATS = 20


def box(bench):
    def rows():
        for (seed, (shape, size)), inertia in itertools.product(enumerate(SHAPES[bench.quick].items()), DENSITIES):
            options = {"samples": 3 if bench.quick else 12, "seed": seed, "density": DENSITIES[inertia]}
            runs = bench.run("box", size, shape, solver="uzawa", **options)
            steps, error = [run["steps"] for run in runs], max(run["error"] for run in runs)
            yield [shape, inertia, runs[0]["unknowns"], f"{min(steps)} to {max(steps)}", f"{error:.0e}"]

    table("Random points of the box", ["Shape", "Inertia", "Unknowns", "Steps", "Worst field's error"], rows())


def growth(bench):
    def rows():
        for size in (0.38, 0.2) if bench.quick else (0.38, 0.135, 0.072):
            runs = [bench.run("cost", size, solver="uzawa", density=density) for density in DENSITIES.values()]
            yield [runs[0]["unknowns"], *(run["steps"] for run in runs), runs[0]["memory"]]

    table("The first step", ["Unknowns", "Steps", "With inertia", "Memory, GB"], rows())


def speed(bench):
    def rows():
        bench.run("cost", 0.6, solver="uzawa", later=1)
        for size in (0.2,) if bench.quick else (0.135, 0.09):
            solvers = {"uzawa": "uzawa", "not distributive": {"preset": "uzawa", "pc_uzawa_distributive": False}}
            direct, *runs = bench.beside_mumps("cost", size, "tube", "Scotch", *solvers.values(), later=1)
            for name, run in zip(solvers, runs, strict=True):
                seconds, baseline = (r["first"] + r["later"][0] for r in (run, direct))
                steps, memory = f"{run['steps']}, {run['later steps'][0]}", run["memory"] / direct["memory"]
                yield [run["unknowns"], name, steps, seconds, baseline, baseline / seconds, memory, run["error"]]

    headings = ["Unknowns", "Solver", "Steps", "Seconds", "MUMPS", "Speed-up", "Share of its memory", "Error"]
    table("Set-up and two steps", headings, rows())


def monitored(bench, size, ranks, solver, repeats):
    """A run, and the bytes and the messages that each rank has sent, those of collectives and of MUMPS included."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {"enable": "1", "enable_output": "3", "filename": f"{folder}/sent"}
        environment = {f"OMPI_MCA_pml_monitoring_{name}": value for name, value in settings.items()}
        run, sent = bench.run("ranks", size, "tube", ranks, environment, solver=solver, repeats=repeats), []
        for rank in range(ranks):
            lines = [line.split() for line in Path(f"{folder}/sent.{rank}.prof").read_text().splitlines()]
            sent.append(sum(np.array([int(words[3]), int(words[5])]) for words in lines if words[:1] == ["E"]))
    return run, np.array(sent)


def ranks(bench):
    def rows():
        size = 0.3 if bench.quick else 0.135
        for solver in ("uzawa", "iterative"):
            alone = bench.run("ranks", size, solver=solver, repeats=0)
            yield [alone["unknowns"], solver, 1, alone["steps"], *[""] * 6]
            for count in (4,) if bench.quick else (8, 32):
                (run, before), (_, after) = (monitored(bench, size, count, solver, n) for n in (0, REPEATS))
                kilobytes, messages = ((after - before) / REPEATS / [1000, 1]).T
                traffic = [round(value) for values in (messages, kilobytes) for value in (values.mean(), values.max())]
                yield [run["unknowns"], solver, count, run["steps"], *traffic, *run["shares"]]

    headings = ["Unknowns", "Preset", "Ranks", "Steps", "Messages a step and rank", "Most", "kB", "Most"]
    table("Ranks", [*headings, "Most unknowns over the mean", "Most wall"], rows())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--output", type=Path, default=Path("results/solvers"), help="for the meshes")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for part in args.parts:
        globals()[part](Bench(args.output, args.quick))


if __name__ == "__main__":
    main()
