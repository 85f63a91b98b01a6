"""The consolidation of a solid under a sudden load, against Terzaghi's and Mandel's solutions.

scripts/run python demos/consolidation.py [--cells 32] [--storage 0] [--picture consolidation.png]
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from scipy.optimize import brentq

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4
LENGTH, LOAD = 2.0, 1e4
TIMES = (0.01, 0.05, 0.2, 0.6)
"""In units of LENGTH²/c_v."""


@dataclass
class Soil:
    """In SI units."""

    storage: float = 2e-8
    young: float = 1e7
    poisson: float = 0.2
    biot: float = 0.9
    permeability: float = 1e-13
    viscosity: float = 1e-3

    def __post_init__(self):
        self.shear = self.young / (2 * (1 + self.poisson))
        self.bulk = self.young / (3 * (1 - 2 * self.poisson))
        self.confined = self.bulk + 4 * self.shear / 3
        diffusivity = self.permeability / self.viscosity / (self.storage + self.biot**2 / self.confined)
        self.time_scale = LENGTH**2 / diffusivity

    def strip(self, cells, bcs, **options):
        """It is two cells high, and drains at its right end."""
        mesh, material = fd.RectangleMesh(cells, 2, LENGTH, 2 * LENGTH / cells), ps.Elastic(self.young, self.poisson)
        pores = ps.Pores(self.biot, self.storage, self.permeability, self.viscosity)
        return ps.Biot(mesh, material, pores, bcs, {RIGHT: ps.Drained()}, **options)


def march(model, soil, steps, before_step=lambda time: None):
    """The states at the TIMES, with a number of equal steps between each and the next."""
    stepper = ps.TimeStepper(model, 1.0, scheme="bdf2")
    for start, end in zip((0, *TIMES), TIMES, strict=False):
        stepper.dt = (end - start) * soil.time_scale / steps
        for _ in range(steps):
            before_step((stepper.state.time + stepper.dt) / soil.time_scale)
            stepper.step()
        yield end, stepper.state


def cell_means(state, cells):
    """The mean pressure in each column of cells of a strip."""
    mesh = state.model.mesh
    space = fd.FunctionSpace(mesh, "DG", 0)
    x, p = (fd.Function(space).interpolate(f).dat.data_ro for f in (fd.SpatialCoordinate(mesh)[0], state.pore_pressure))
    return mesh.comm.allreduce(np.bincount((x / LENGTH * cells).astype(int), p, cells)) / 4


def column(soil, cells, **options):
    """Terzaghi's column, lying down: loaded and drained at its right end. Returns it and its undrained pressure."""
    model = soil.strip(cells, [ps.Roller([LEFT, BOTTOM, TOP]), ps.Pressure(RIGHT, LOAD)], **options)
    return model, soil.biot * LOAD / (soil.storage * soil.confined + soil.biot**2)


def terzaghi(soil, places, steps, **options):
    """At each of the TIMES: the computed and the exact pressures over the first, and the error of the settlement."""
    cells, k = len(places), (np.arange(200) + 0.5) * np.pi
    model, first = column(soil, cells, **options)
    for time, state in march(model, soil, steps):
        amplitudes = 2 * np.sin(k) / k * np.exp(-(k**2) * time)
        settlement = LENGTH * (LOAD - soil.biot * first * amplitudes @ (np.sin(k) / k)) / soil.confined
        error = abs(state.probe("displacement", (LENGTH, LENGTH / cells))[0] / settlement + 1)
        yield cell_means(state, cells) / first, np.cos(np.outer(places, k)) @ amplitudes, error


def mandel(soil, places, steps, **options):
    """The same for a quarter of a slab between rigid plates, drained at its side.

    The plate follows the exact solution. The error is that of the force on it, which should stay constant.
    """
    cells, plate = len(places), fd.Constant((0.0, 0.0))
    nu, skempton = soil.poisson, soil.biot / (soil.storage * soil.bulk + soil.biot**2)
    undrained = (3 * nu + soil.biot * skempton * (1 - 2 * nu)) / (3 - soil.biot * skempton * (1 - 2 * nu))
    first, slope = LOAD * skempton * (1 + undrained) / 3, (1 - nu) / (undrained - nu)
    starts = np.pi * np.arange(200)
    k = np.array([brentq(lambda a: np.sin(a) - slope * a * np.cos(a), n + 1e-9, n + np.pi / 2) for n in starts])

    def amplitudes(time):
        return np.sin(k) / (k - np.sin(k) * np.cos(k)) * np.exp(-(k**2) * time)

    def move_plate(time):
        strain = LOAD / soil.shear * ((1 - undrained) * amplitudes(time) @ np.cos(k) - (1 - nu) / 2)
        plate.assign((0, strain * 2 * LENGTH / cells))

    bcs = [ps.Symmetry(LEFT, (1, 0)), ps.Symmetry(BOTTOM, (0, 1)), ps.Roller(TOP, displacement=plate)]
    for time, state in march(soil.strip(cells, bcs, **options), soil, steps, move_plate):
        exact = 2 * (np.cos(np.outer(places, k)) - np.cos(k)) @ amplitudes(time)
        yield cell_means(state, cells) / first, exact, abs(state.reaction(TOP)[1] / (LOAD * LENGTH) + 1)


def overshoot(soil, cells, **options):
    """The most by which the pressure in Terzaghi's column leaves [0, 1], after one step of 10⁻⁶ to 1 times h²/c_v."""
    model, first = column(soil, cells, **options)
    worst = 0.0
    for fraction in (1e-6, 1e-3, 1e-2, 0.03, 0.1, 1):
        p = ps.TimeStepper(model, fraction * soil.time_scale / cells**2).step().pore_pressure.dat.data_ro / first
        worst = max(worst, p.max(initial=0) - 1, -p.min(initial=0))
    return max(model.comm.allgather(float(worst)))


def draw(places, results, path):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (name, result) in zip(figure.subplots(1, 2, sharey=True), results.items(), strict=True):
        for time, (computed, exact, _) in zip(TIMES, result, strict=True):
            (line,) = axes.plot(places, exact, label=f"$c_v t/L^2$ = {time}")
            axes.plot(places, computed, ".", color=line.get_color())
        axes.set(title=f"{name}: exact (lines), computed (dots)", xlabel="x / L")
    figure.axes[0].set(ylabel="pore pressure / undrained pressure")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(TIMES))
    figure.savefig(path, dpi=80)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cells", type=int, default=32, help="cells along the drainage path")
    parser.add_argument("--steps", type=int, default=20, help="steps between the times shown")
    parser.add_argument("--storage", type=float, default=Soil.storage, help="in 1/Pa")
    parser.add_argument("--formulation", choices=["mixed", "two_field"], default="mixed")
    parser.add_argument("--picture", help="draw the pressure profiles into this file")
    args = parse(parser, argv)

    soil, options = Soil(args.storage), {"formulation": args.formulation}
    places, results, numbers = (np.arange(args.cells) + 0.5) / args.cells, {}, {}
    for name, problem, other in (("Terzaghi", terzaghi, "settlement"), ("Mandel", mandel, "force")):
        results[name] = rows = list(problem(soil, places, args.steps, **options))
        numbers[f"{name}'s pressure"] = max(float(np.abs(computed - exact).max()) for computed, exact, _ in rows)
        numbers[f"{name}'s {other}"] = max(error for _, _, error in rows)
    numbers["overshoot"] = overshoot(soil, args.cells, **options)
    for name, error in numbers.items():
        PETSc.Sys.Print(f"{name:>22}: {error:.3%}")
    if args.picture and fd.COMM_WORLD.rank == 0:
        draw(places, results, args.picture)
    return numbers


if __name__ == "__main__":
    main()
