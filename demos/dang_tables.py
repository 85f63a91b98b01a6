"""The error tables of Dang's thesis (section 4.2.3): two-field Biot on the unit square, with his splitting.

scripts/run python demos/dang_tables.py [--cells 8 16] [--degrees 1 2]
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

THESIS = {
    (1, 8): (4e-2, 1.84e-1, 9.76e-4, 6.87e-3),
    (1, 16): (1e-2, 4.68e-2, 2.54e-4, 1.78e-3),
    (2, 8): (4.08e-2, 1.86e-1, 1e-3, 7.1e-3),
    (2, 16): (1e-2, 4.69e-2, 2.57e-4, 1.79e-3),
}
"""The L² errors of p, ∇p, u and ∇u, by degree and by cells along a side."""


def problem(cells, degree, time, storage=1.0, permeability=1.0):
    """The model and its exact fields. The sources follow from those, as the thesis misprints one."""
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="right")
    (x, y), t = fd.SpatialCoordinate(mesh), fd.variable(time)
    u = 0.1 * fd.as_vector([fd.exp(t) * (y**3 + x), t**2 * (x**3 + y**3)])
    p = 10 * fd.exp((x + y) / 10) * (1 + t**3)
    storage, permeability = fd.Constant(storage), fd.Constant(permeability)
    stress = 2 * fd.sym(fd.grad(u)) + (fd.div(u) - p) * fd.Identity(2)
    model = ps.Biot(
        mesh,
        ps.Elastic(young=2.5, poisson=0.25),  # λ = μ = 1
        ps.Pores(biot=1, storage=storage, permeability=permeability, viscosity=1),
        bcs=[ps.Clamped("on_boundary", displacement=u)],
        drainage=ps.Drained(p),
        body_force=-fd.div(stress),
        source=fd.diff(storage * p + fd.div(u), t) - permeability * fd.div(fd.grad(p)),
        formulation="two_field",
        pressure_degree=degree,
        degree=degree,
    )
    return model, {"pore_pressure": p, "displacement": u}


def errors(state, exact):
    """Against the interpolants, as in the thesis."""
    found = []
    for name, expression in exact.items():
        error = fd.Function(state[name].function_space()).interpolate(expression - state[name])
        found += [fd.norm(error), fd.norm(fd.grad(error))]
    return np.array(found)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[8, 16], help="cells along a side")
    parser.add_argument("--degrees", type=int, nargs="+", default=[1, 2])
    args = parse(parser, argv)

    table = {}
    PETSc.Sys.Print("| Degree | h | p | ∇p | u | ∇u |\n" + "| --- " * 6 + "|")
    for degree in args.degrees:
        for cells in args.cells:
            time = fd.Constant(0.0)
            model, exact = problem(cells, degree, time)
            scheme = ps.Splitting(first_step=1e-6)
            stepper = ps.TimeStepper(model, 2 / cells**2, time, scheme=scheme, initial_pressure=exact["pore_pressure"])
            table[degree, cells] = row = errors(stepper.run(until=1), exact)
            printed = [f" ({value:.2e})" for value in THESIS.get((degree, cells), ())] or [""] * 4
            entries = " | ".join(f"{value:.2e}{thesis}" for value, thesis in zip(row, printed, strict=True))
            PETSc.Sys.Print(f"| {degree} | 1/{cells} | {entries} |")
    return table


if __name__ == "__main__":
    main()
