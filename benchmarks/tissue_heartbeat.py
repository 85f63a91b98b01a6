"""A whole beat of demos/vessel.py with a hyperelastic wall, over the same with a linear one. One rank.

    scripts/run python benchmarks/tissue_heartbeat.py [the demo's flags]

Times are processor seconds, set-up included, with the kernels compiled.
"""

import sys
import time
from pathlib import Path

from firedrake_poroshell.command_line import choose_vessel, parse

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import vessel


def beat(flags, steps=None):
    args = parse(vessel.arguments(), [*sys.argv[1:], *flags])
    mesh, *faces = choose_vessel(vessel.mesh_for(args, True), args, needs_outlets=True)
    start, stepper = time.process_time(), vessel.heartbeat(mesh, *faces, args, {})
    stepper.run(args.period if steps is None else steps * args.dt)
    return time.process_time() - start, stepper


def main():
    for flags in ([], ["--tissue"]):
        beat(flags, 2)
    (linear, _), (tissue, stepper) = beat([]), beat(["--tissue"])
    print(f"{stepper.state.unknowns} unknowns, {stepper.steps} steps, and {stepper.setups} set-ups with the tissue")
    print(f"Linear {linear:.1f} s, hyperelastic {tissue:.1f} s: {tissue / linear:.2f} times as long")


if __name__ == "__main__":
    main()
