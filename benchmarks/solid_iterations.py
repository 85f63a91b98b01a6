"""GMRES steps of the iterative preset for Biot and Stokes–Biot, at random parameters, beside the direct solver.

scripts/run python benchmarks/solid_iterations.py [--model stokes_biot] [--dimension 3] [--cells 4 8] [--samples 8]

The solid is a block of 1 cm under a load. For Stokes–Biot, water flows over it in a channel of the same size.
"""

import argparse
import time

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse

SIZE, VISCOSITY = 0.01, 1e-3


def sample(random):
    """Parameters in SI units. Zero storage, zero slip and the largest Poisson's ratio each come up often."""

    def between(low, high):
        return 10 ** random.uniform(np.log10(low), np.log10(high))

    return {
        "dt": between(1e-5, 1e2),
        "permeability": between(1e-19, 1e-9),
        "young": between(1e4, 1e11),
        "storage": random.choice([0, between(1e-12, 1e-6)]),
        "slip": random.choice([0, between(1e-2, 100)]),
        "poisson": min(random.uniform(0, 0.65), 0.49),
    }


def build(kind, dimension, cells, data):
    """A model whose parameters are the Constants in `data`."""
    layers, make = (2 if kind == "stokes_biot" else 1), (fd.RectangleMesh if dimension == 2 else fd.BoxMesh)
    mesh = make(*[cells] * (dimension - 1), layers * cells, *[SIZE] * (dimension - 1), layers * SIZE)
    bottom, top = 2 * dimension - 1, 2 * dimension
    material, pores = (
        ps.Elastic(data["young"], data["poisson"]),
        ps.Pores(0.9, data["storage"], data["permeability"], VISCOSITY),
    )
    if kind != "stokes_biot":
        bcs = [ps.Clamped(bottom), ps.Roller(1), ps.Pressure(top, 1e3)]
        return ps.Biot(mesh, material, pores, bcs, {top: ps.Drained()}, formulation=kind)
    below, above = (ps.subdomain(mesh, lambda *x, s=side: s * (x[-1] / SIZE - 1) > -1e-9) for side in (-1, 1))
    walls = ps.NoSlip([*range(3, bottom), top])
    fluid = ps.Stokes(above, VISCOSITY, [ps.Pressure(1, 1e3), ps.Pressure(2, 500), walls])
    solid = ps.Biot(below, material, pores, [ps.Clamped([1, bottom])], {bottom: ps.Drained()})
    return ps.StokesBiot(fluid, solid, slip=data["slip"])


def first_step(model, dt, preset):
    """The state, and the CPU time of assembly, set-up and one solve from zero."""
    start = time.process_time()
    state = ps.TimeStepper(model, dt, solver_parameters=preset).step()
    return state, time.process_time() - start


def typical_step(kind, cells, solver, fields):
    """The first step of a soft, tight solid. Its fields go to a file."""
    values = {"dt": 1, "permeability": 1e-14, "young": 1e7, "storage": 1e-9, "slip": 1, "poisson": 0.3}
    data = {name: fd.Constant(value) for name, value in values.items()}
    first_step(build(kind, 3, 2, data), data["dt"], solver)
    state, seconds = first_step(build(kind, 3, cells, data), data["dt"], solver)
    np.savez(fields, **{name: state[name].dat.data_ro for name in state.model.spaces})
    return {"unknowns": state.unknowns, "steps": state.iterations, "first": seconds}


def largest_difference(state, reference):
    def size(values):
        return np.sqrt(state.model.comm.allreduce(np.vdot(values, values)))

    pairs = ((state[name].dat.data_ro, reference[name].dat.data_ro) for name in state.model.spaces)
    return max(size(a - b) / size(b) for a, b in pairs)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", choices=["mixed", "two_field", "stokes_biot"], default="mixed")
    parser.add_argument("--dimension", type=int, choices=[2, 3], default=3)
    parser.add_argument("--cells", type=int, nargs="+", default=[4, 8], help="cells along a side")
    parser.add_argument("--samples", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    args = parse(parser, argv)

    random = np.random.default_rng(args.seed)
    samples, rows = [sample(random) for _ in range(args.samples)], []
    data = {name: fd.Constant(value) for name, value in samples[0].items()}
    PETSc.Sys.Print(" ".join(f"{name:>12}" for name in ["unknowns", *data, "steps", "difference", "time/direct"]))
    for cells in args.cells:
        model = build(args.model, args.dimension, cells, data)
        if not rows:
            first_step(model, data["dt"], "iterative")  # Compile before anything is timed.
        for parameters in samples:
            for name, value in parameters.items():
                data[name].assign(value)
            (state, cost), (direct, baseline) = (first_step(model, data["dt"], p) for p in ("iterative", "direct"))
            rows.append((state.iterations, largest_difference(state, direct), cost / baseline))
            PETSc.Sys.Print(f"{state.unknowns:12}", *(f"{value:12.3g}" for value in [*parameters.values(), *rows[-1]]))
    return np.array(rows)


if __name__ == "__main__":
    main()
