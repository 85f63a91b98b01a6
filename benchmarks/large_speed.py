"""Time to 1% on the slit annulus and the hemisphere with a hole, beside NGSolve, on one core each, warm.

    python3 -m venv /tmp/ngsolve && /tmp/ngsolve/bin/pip install ngsolve numpy
    scripts/run python benchmarks/large_speed.py --ngsolve /tmp/ngsolve/bin/python

Each code takes its own best degree and mesh, and NGSolve its best number of load steps. Times are processor times.
"""

import argparse
import sys

from shell_speed import run


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ngsolve", default=sys.executable, help="a Python that has NGSolve")
    parser.add_argument("--degrees", type=int, nargs="+", default=[3, 4])
    args = parser.parse_args()
    codes = run(sys.executable, "large_poroshell.py", args.degrees), run(args.ngsolve, "large_ngsolve.py", args.degrees)
    print("| Case | This package | NGSolve | Times faster |\n" + "| --- " * 4 + "|")
    for name in codes[0]:
        ours, theirs = (min(code[name], key=lambda result: result["seconds"]) for code in codes)
        cells = [f"{r['seconds']:.2f} s (degree {r['degree']}, {r['cells']} cells along)" for r in (ours, theirs)]
        print(
            f"| {name} | {' | '.join(cells)}, {theirs['steps']} load steps | {theirs['seconds'] / ours['seconds']:.1f} |"
        )


if __name__ == "__main__":
    main()
