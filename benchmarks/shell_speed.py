"""Time to 1% error on the hypar and the hyperboloid at e = 0.001, beside NGSolve, on one core each, warm.

    python3 -m venv /tmp/ngsolve && /tmp/ngsolve/bin/pip install ngsolve numpy
    scripts/run python benchmarks/shell_speed.py --ngsolve /tmp/ngsolve/bin/python

Each code takes its own best degree and mesh for each figure. The times are processor times, the least of seven.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path


def run(python, script, degrees):
    command = [python, str(Path(__file__).with_name(script)), *map(str, degrees)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ngsolve", default=sys.executable, help="a Python that has NGSolve")
    parser.add_argument("--degrees", type=int, nargs="+", default=[2, 3, 4, 5])
    args = parser.parse_args()
    codes = [
        run(sys.executable, "shell_poroshell.py", args.degrees),
        run(args.ngsolve, "shell_ngsolve.py", args.degrees),
    ]
    print("| Case | Timed | This package | NGSolve | Ratio |\n" + "| --- " * 5 + "|")
    for name in codes[0]:
        for timed in ("from the start", "with a new modulus"):
            ours, theirs = (min(code[name], key=lambda result, timed=timed: result[timed]) for code in codes)
            cells = [f"{1e3 * r[timed]:.1f} ms (degree {r['degree']}, {r['cells']}² cells)" for r in (ours, theirs)]
            print(f"| {name} | {timed} | {' | '.join(cells)} | {ours[timed] / theirs[timed]:.1f} |")


if __name__ == "__main__":
    main()
