"""Finds a shell code's quickest way to 1% error. It imports no finite element library, so both codes can use it."""

import json
import sys
import time

REFERENCES = {"hypar": 6.3941e-3, "hyperboloid": 0.1498902}
CELLS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40)


def least_time(action, repeats=7):
    times = []
    for i in range(repeats):
        start = time.process_time()
        action(i)
        times.append(time.process_time() - start)
    return min(times)


def measure(prepare, name, degree):
    """The coarsest mesh within 1% whose successor is too, which rules out an error that passes through zero."""
    errors = []
    for cells in CELLS:
        errors.append(prepare(name, degree, cells)(1) / REFERENCES[name] - 1)
        if len(errors) > 1 and max(map(abs, errors[-2:])) < 0.01:
            cells = CELLS[len(errors) - 2]
            solve = prepare(name, degree, cells)
            return {
                "degree": degree,
                "cells": cells,
                "error": errors[-2],
                "from the start": least_time(lambda _, cells=cells: prepare(name, degree, cells)(1)),
                "with a new modulus": least_time(lambda i, solve=solve: solve(2 + i)),
            }
    return None


def serve(prepare):
    degrees = [int(word) for word in sys.argv[1:]]
    results = {name: [run for degree in degrees if (run := measure(prepare, name, degree))] for name in REFERENCES}
    print(json.dumps(results))
