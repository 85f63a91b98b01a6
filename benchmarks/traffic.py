"""The bytes of matrices that one GMRES step must read, its time, and the bandwidth of this machine's memory."""

import time

import numpy as np


def least_time(action, repeats=5):
    def once():
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def stored(matrix):
    """The bytes of its values and column indices."""
    size = matrix.block_size if "baij" in matrix.type else 1
    entries = matrix.getInfo()["nz_used"]
    # PETSc counts both triangles of a symmetric matrix in blocks, but stores one.
    return entries * (8 + 4 / size**2) / (2 if "sbaij" in matrix.type and size > 1 else 1)


def traffic(stepper):
    """Gigabytes and seconds for each part. The vectors are left out, so the bytes are a lower bound."""
    if stepper.preset != "iterative":
        return {}
    ksp, values = stepper.ksp, np.ones(2**26)
    strip, system = ksp.pc.getPythonContext(), stepper._linear.matrix
    given, coarse = strip.given, strip.solvers["coarse"].ksp
    (x, y), (a, b) = ksp.getOperators()[0].createVecs(), given.coarse.createVecs()
    passes = {"viscous": 2.5, "gradient": 4, "drag": 2, "middle_space": 4, "middle": 7}
    cycle = sum(count * stored(getattr(given, name)) for name, count in passes.items())
    cycle += 2 * (stored(given.cells[0].coupling) + given.cells[1].inverses.nbytes)
    product = sum(stored(term.block) * (1 + (term.row != term.column)) for term in system.terms)
    x.setRandom()
    solving = least_time(lambda: coarse.solve(a, b))
    parts = {
        "The system's product": (product, least_time(lambda: ksp.getOperators()[0].mult(x, y))),
        "Smoothing and transfers": (cycle, least_time(lambda: ksp.pc.apply(x, y)) - solving),
        "The coarse substitution": (2 * 8 * coarse.pc.getFactorMatrix().getMumpsInfog(29), solving),
    }
    bandwidth = values.nbytes / 1e9 / least_time(lambda: values @ values)
    return {"traffic": {name: (size / 1e9, seconds) for name, (size, seconds) in parts.items()}, "bandwidth": bandwidth}
