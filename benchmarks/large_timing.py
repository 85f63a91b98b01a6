"""Finds a code's quickest way to 1% at large deformation. It imports no finite element library."""

import json
import sys
from itertools import islice

from shell_timing import least_time

REFERENCES = {"annulus": (13.891, 17.528), "hemisphere": (4.067, 8.178)}
CELLS = {"annulus": (4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48), "hemisphere": (2, 3, 4, 5, 6, 8, 10, 12, 16)}


def is_accurate(name, values):
    return values is not None and all(abs(a / b - 1) < 0.01 for a, b in zip(values, REFERENCES[name], strict=True))


def measure(prepare, name, degree, load_steps):
    """On the coarsest mesh that is within 1%, with the quicker of the two fewest numbers of load steps that are.

    The time includes making the mesh and the forms.
    """
    for cells in CELLS[name]:
        solve = prepare(name, degree, cells)
        if is_accurate(name, solve(load_steps[-1])):
            counts = islice((count for count in load_steps if is_accurate(name, solve(count))), 2)
            times = [(least_time(lambda _, n=n, c=cells: prepare(name, degree, c)(n), 2), n) for n in counts]
            return {"degree": degree, "cells": cells, "steps": min(times)[1], "seconds": min(times)[0]}
    return None


def serve(prepare, load_steps=(0,)):
    degrees = [int(word) for word in sys.argv[1:]]
    runs = {name: [measure(prepare, name, degree, load_steps) for degree in degrees] for name in REFERENCES}
    print(json.dumps({name: [run for run in found if run] for name, found in runs.items()}))
