"""The time and memory of gradients, and what `poroshell fit` recovers from noisy data of a finer mesh.

    scripts/run python benchmarks/gradients.py [cost] [memory] [artery] [fibre]     about ten minutes for all

Times are processor times, with the kernels compiled.
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape
from solvers import table

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.meshing import FibreWedge, layers, vessel_meshes

NOISE = 0.02


class Data(dict):
    """Functions by name. The first is the one control of the smaller test."""

    def __call__(self, name, value, mesh, family="R"):
        if name not in self:
            self[name] = fd.Function(fd.FunctionSpace(mesh, family, 0))
            self[name].dat.data[:] = value
        return self[name]


def summed(stepper, steps, measure):
    total = [0.0]
    stepper.run(steps * float(stepper.dt), callback=lambda state: total.append(total.pop() + measure(state)))
    return total[0]


def roof(c, plane, material):
    surface = ps.Midsurface.from_chart(plane, lambda x, y: (x, y, x * (1 - x) + y * (1 - y)))
    thickness, bcs = c("thickness", 0.02, plane, "DG"), [ps.Clamped("on_boundary")]
    shell = ps.NaghdiShell(surface, thickness, material, pressure=c("pressure", 20, plane), bcs=bcs, degree=2)
    return ps.StaticSolver(shell).solve().probe("displacement", (0.4, 0.5))[2]


def vessel(c, mesh, scheme, steps, preset=None):
    t, surface = fd.Constant(0.0), ps.Midsurface.from_boundary(mesh, "wall")
    young, inflow = c("young", 1e5, mesh), c("inflow", 1, mesh) * fd.sin(fd.pi * t) ** 2
    outlet = ps.Windkessel("outlet", c("proximal", 2, mesh), c("capacitance", 0.01, mesh), c("distal", 9, mesh))
    fluid = ps.NavierStokes(mesh, c("viscosity", 0.035, mesh), [ps.FlowRate("inlet", inflow), outlet], density=1.0)
    thickness, bcs = c("thickness", 0.05, mesh, "DG"), [ps.Clamped("on_boundary")]
    shell = ps.NaghdiShell(surface, thickness, ps.Elastic(young, 0.3, density=1), bcs=bcs)
    wall = ps.BiotShell(shell, ps.Pores(0.8, 1e-5, c("permeability", 1e-6, mesh), 0.035), outer=ps.Drained())
    stepper = ps.TimeStepper(ps.FluidShell(fluid, wall), 0.01, t, scheme=scheme, solver_parameters=preset)
    return summed(stepper, steps, lambda state: state.mean_pressure("inlet") ** 2)


def channel(c, mesh, steps=0):
    t = fd.Constant(0.0)
    inflow = c("inflow", 1, mesh) * (fd.sin(fd.pi * t) ** 2 if steps else 1)
    outlet = ps.Windkessel(2, c("proximal", 1, mesh), c("capacitance", 0.1, mesh), c("distal", 3, mesh))
    bcs = [ps.FlowRate(1, inflow), outlet, ps.NoSlip([3, 4])]
    fluid = ps.NavierStokes(mesh, c("viscosity", 0.05, mesh, "DG"), bcs, density=1)
    if steps:
        return summed(ps.TimeStepper(fluid, 0.01, t, scheme="bdf2"), steps, lambda state: state.mean_pressure(1) ** 2)
    bcs = [ps.Concentration(1, c("feed", 1, mesh)), ps.Concentration(3, 0)]
    return ps.StaticSolver(ps.Solute(fluid, c("diffusivity", 0.01, mesh), bcs=bcs)).solve().solute_flux(2)


def timed(action):
    began = time.process_time()
    return action(), time.process_time() - began


def taped(run, data, schedule=None):
    with set_working_tape() as tape:
        continue_annotation()
        if schedule is not None:
            tape.enable_checkpointing(schedule)
        result = run(data)
        pause_annotation()
    return result, tape


def ratios(run, data):
    forward = timed(lambda: run(data))[1]
    (result, tape), taping = timed(lambda: taped(run, data))
    controls = [*map(Control, data.values())]
    one, every = (ReducedFunctional(result, chosen, tape=tape) for chosen in (controls[0], controls))
    seconds = [timed(action)[1] for action in (every.derivative, one.derivative)]
    return forward, taping / forward, seconds[1] / forward, seconds[0] / forward


def cost(folder):
    plane, square = fd.UnitSquareMesh(24, 24), fd.UnitSquareMesh(24, 24)
    tube, finer = (
        ps.read_mesh(vessel_meshes.write(folder / f"tube-{size}.msh", vessel_meshes.tube(1, 3), size, order=1))
        for size in (0.55, 0.3)
    )
    runs = {
        "A shell": lambda c: roof(c, plane, ps.Elastic(c("young", 1e6, plane), 0.3)),
        "A hyperelastic shell": lambda c: roof(c, plane, ps.NeoHookean(c("shear", 3e3, plane))),
        "A steady flow with a solute": lambda c: channel(c, square),
        "A channel, 40 steps of BDF2": lambda c: channel(c, square, 40),
        "A porous vessel, 20 steps of BDF2": lambda c: vessel(c, tube, "bdf2", 20),
        "The same, iterative": lambda c: vessel(c, tube, "bdf2", 20, "iterative"),
        "The same, 60 steps of projection": lambda c: vessel(c, tube, "projection", 60),
        "The same, on a finer mesh": lambda c: vessel(c, finer, "projection", 60),
    }

    def rows():
        for name, run in runs.items():
            ratios(run, data := Data())
            yield name, *ratios(run, data), sum(function.function_space().dim() for function in data.values())

    headings = ["Run", "Seconds", "On the tape", "Gradient, one control", "Gradient, all", "Their values"]
    table("Times, as multiples of a run that is not taped", headings, rows())


def peak(steps, snapshots):
    """Print the peak memory of a process that takes one gradient, in MB."""
    mesh, data = fd.UnitSquareMesh(12, 12), Data()
    schedule = Revolve(steps, snapshots) if snapshots else None
    (result, tape), forward = timed(lambda: taped(lambda c: channel(c, mesh, steps), data, schedule))
    back = timed(ReducedFunctional(result, [*map(Control, data.values())], tape=tape).derivative)[1]
    # getrusage would count the parent's peak too.
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(int(kilobytes) / 1024, back / forward)


def memory(_):
    def row(steps, snapshots):
        command = [sys.executable, __file__, "--peak", str(steps), str(snapshots)]
        return steps, snapshots or "all", *map(float, subprocess.check_output(command).split()[-2:])

    row(3, 2)
    rows = (row(*settings) for settings in [(100, 20), (1000, 20), (1000, 0)])
    table("A channel under Revolve", ["Steps", "Snapshots", "Peak MB", "Gradient / taped run"], rows)


def recover(folder, case, truth, rows, headings):
    """Fit a case to rows of conditions and exact results. The `headings` of the results come last."""
    values, (given, results) = np.array(rows), headings
    sizes = np.sqrt((values[:, len(given) :] ** 2).mean(axis=0))
    values[:, len(given) :] += NOISE * sizes * np.random.default_rng(0).normal(size=(len(values), len(results)))
    np.savetxt(folder / "measured.csv", values, delimiter=",", header=",".join(given + results), comments="")
    fit, seconds = timed(lambda: case.fit_to(folder / "measured.csv", folder / "fit", overwrite=True))
    rows = [
        (key, true, fit.values[key], fit.uncertainties[key], f"{fit.values[key] / true - 1:+.1%}")
        for key, true in truth.items()
    ]
    table(f"{case.title}, in {seconds:.0f} s", ["Value", "True", "Fitted", "Uncertainty", "Error"], rows)


def steps_of(case, folder, headings):
    case.run(folder / "truth", overwrite=True)
    with (folder / "truth/steps.csv").open(encoding="utf-8", newline="") as file:
        return [[float(row[heading]) for heading in headings] for row in csv.DictReader(file)]


def artery(folder):
    def case(size, proximal, capacitance, distal, young, step):
        path = vessel_meshes.write(folder / f"artery-{size}.msh", vessel_meshes.tube(3, 15), size)
        outlet = {
            "proximal": f"{proximal} mmHg s/mL",
            "capacitance": f"{capacitance} mL/mmHg",
            "distal": f"{distal} mmHg s/mL",
        }
        fluid = {
            "viscosity": "3.5 cP",
            "density": "1.06 g/mL",
            "inlets": [{"face": "inlet", "flow": {"pulse": "carotid", "mean": "2 mL/s"}}],
            "outlets": [{"face": "outlet", "windkessel": outlet}],
        }
        wall = {
            "face": "wall",
            "thickness": "0.5 mm",
            "material": {"young": f"{young} MPa", "poisson": 0.45, "density": "1.06 g/mL"},
            "supports": [{"edge": "on_boundary", "kind": "clamped"}],
        }
        probes = [{"name": "middle", "point": ["3 mm", "0 mm", "7.5 mm"]}]
        timing = {"period": "0.8 s", "step": f"{step} ms"}
        mesh = {"file": str(path), "units": "mm"}
        return ps.Case(title="An artery", mesh=mesh, fluid=fluid, wall=wall, time=timing, output={"probes": probes})

    keys = [f"fluid.outlets[0].windkessel.{name}" for name in ("proximal", "capacitance", "distal")]
    truth = dict(zip([*keys, "wall.material.young"], (6, 0.015, 40, 2), strict=True))
    headings = ["time (s)"], ["pressure at inlet (mmHg)", "displacement at middle (µm)"]
    (fine := case(1.4, *truth.values(), step=5)).time.until = "3.2 s"
    rows = np.array(steps_of(fine, folder, ["time", *headings[1]]))[-160:]
    rows[:, 0] = (rows[:, 0] - 2.4).round(9)
    coarse = case(2.2, 3, 0.03, 30, 3.5, step=10)
    bounds = [("0.5", "50", "mmHg s/mL"), ("0.002", "0.2", "mL/mmHg"), ("5", "200", "mmHg s/mL"), ("0.5", "10", "MPa")]
    values = zip(truth, bounds, strict=True)
    coarse.fit = {"values": [{"key": k, "lower": f"{a} {unit}", "upper": f"{b} {unit}"} for k, (a, b, unit) in values]}
    recover(folder, coarse, truth, rows, headings)


def fibre(folder):
    def case(along, permeability, reflection):
        stations = 100 * (1 - np.cos(np.linspace(0, np.pi, along + 1))) / 2
        wedge = FibreWedge(stations, 0.1, inside=layers(0.16 / along, 0.3, 1.3), size=2 / along)
        planes = [(name, [*map(float, normal)]) for name, normal in wedge.planes.items()]
        fluid = {
            "viscosity": "1 cP",
            "inlets": [{"face": "inlet", "flow": f"{100 / wedge.copies} µL/min"}],
            "outlets": [{"face": "outlet", "pressure": "0.2 bar"}],
            "mirrors": [{"face": name, "normal": normal} for name, normal in planes],
        }
        pores = {"biot": 0.9, "storage": "1 1/GPa", "permeability": f"{permeability} nm^2", "viscosity": "1 cP"}
        supports = [{"edge": name, "kind": "symmetry", "normal": normal} for name, normal in planes]
        wall = {
            "face": "wall",
            "thickness": "20 µm",
            "degree": 3,
            "material": {"young": "400 MPa", "poisson": 0.3},
            "pores": pores | {"outer_pressure": "0 bar"},
            "supports": [*supports, {"edge": ["inlet", "outlet"], "kind": "clamped"}],
        }
        solute = {"name": "dextran", "diffusivity": "1e-10 m^2/s", "reflection": reflection, "filtrate": True}
        solute["feeds"] = [{"face": "inlet", "concentration": "1 mmol/L"}]
        mesh = {"file": str(wedge.write(folder / f"fibre-{along}.msh")), "units": "mm"}
        output = {"flow_units": "µL/min"}
        return ps.Case(title="A fibre", mesh=mesh, fluid=fluid, wall=wall, solutes=[solute], output=output)

    truth = {"wall.pores.permeability": 2, "solutes[0].reflection": 0.7}
    results = ["seepage from the outer face (µL/min)", "dextran leaving the outer face (µmol/s)"]
    fine, rows = case(32, *truth.values()), []
    for bars in np.linspace(0.1, 0.5, 5):
        fine.fluid.outlets[0].pressure = f"{bars} bar"
        rows.append([bars, *steps_of(fine, folder, results)[0]])
    coarse = case(16, 4, 0.4)
    bounds = [("0.1 nm^2", "20 nm^2"), (0.0, 0.99)]
    coarse.fit = {"values": [{"key": key, "lower": a, "upper": b} for key, (a, b) in zip(truth, bounds, strict=True)]}
    recover(folder, coarse, truth, rows, (["fluid.outlets[0].pressure (bar)"], results))


PARTS = {part.__name__: part for part in (cost, memory, artery, fibre)}

if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--peak", type=int, nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--output", type=Path, help="a folder in which to keep the meshes and the last fit")
    arguments = parse(parser)
    warnings.simplefilter("once", ps.PoroshellWarning)
    if arguments.peak:
        peak(*arguments.peak)
        sys.exit()
    with tempfile.TemporaryDirectory() as scratch:
        (where := arguments.output or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for name in arguments.parts or PARTS:
            PARTS[name](where)
