"""GMRES steps of the iterative preset on a vessel with inertia, over the time step and the Courant number.

    scripts/run python benchmarks/inertial_steps.py [--size 0.3] [--shape tube] [--wall porous]

The wall is as light as the fluid. Each figure is for a solve from zero, so no earlier solution helps it.
"""

import tempfile

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from vessel_cases import RADIUS, VISCOSITY, differences, mesh_file

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

DENSITY = 1060.0
FROM_ZERO = {"preset": "iterative", "ksp_initial_guess_nonzero": False}


class Vessel:
    """An artery whose step and inflow are Constants. The Courant number is the inlet's peak speed × dt / cell size."""

    def __init__(self, path, shape, size, wall="porous"):
        self.mesh, self.size, self.shape, self.wall = ps.read_mesh(path), size * RADIUS, shape, wall
        self.inflow, self.young, self._models = fd.Constant(0.0), fd.Constant(1e6), {}

    def model(self, fluid_type):
        if fluid_type not in self._models:
            bcs = [ps.FlowRate("inlet", self.inflow), *[ps.NoSlip("wall")] * (self.wall == "rigid")]
            for outlet in ["outlet_1", "outlet_2"] if self.shape == "bifurcation" else ["outlet"]:
                bcs.append(ps.Windkessel(outlet, 1e7, 1e-9, 1e8))
            model = fluid_type(self.mesh, VISCOSITY, bcs, density=DENSITY)
            if self.wall != "rigid":
                surface, material = (
                    ps.Midsurface.from_boundary(self.mesh, "wall"),
                    ps.Elastic(self.young, 0.3, density=DENSITY),
                )
                wall = ps.NaghdiShell(surface, RADIUS / 10, material, bcs=[ps.Clamped("on_boundary")])
                if self.wall == "porous":
                    wall = ps.BiotShell(wall, ps.Pores(0.8, 1e-8, 1e-16, VISCOSITY), outer=ps.Drained())
                model = ps.FluidShell(model, wall)
            self._models[fluid_type] = model
        return self._models[fluid_type]

    def steps(self, dt, courant, options=FROM_ZERO, count=3):
        """The stepper and its states, after an abrupt start. With no Courant number the flow is Stokes's."""
        speed = 0.1 if courant is None else courant * self.size / dt
        self.inflow.assign(speed / 2 * np.pi * RADIUS**2)
        # At the shortest steps such a flow would outrun an artery's pulse wave, and so choke the vessel.
        self.young.assign(max(1e6, 20 * DENSITY * (3 * speed) ** 2))
        model = self.model(ps.Stokes if courant is None else ps.NavierStokes)
        stepper = ps.TimeStepper(model, dt, solver_parameters=options)
        return stepper, [stepper.step() for _ in range(count)]


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--size", type=float, default=0.3, help="of the cells, over the radius")
    parser.add_argument("--shape", default="tube", choices=["tube", "bend", "bifurcation"])
    parser.add_argument("--wall", default="porous", choices=["porous", "dry", "rigid"])
    parser.add_argument("--dt", type=float, nargs="+", default=[1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
    parser.add_argument("--courant", type=float, nargs="+", default=[0, 1, 5], help="0 is Stokes flow")
    parser.add_argument("--steps", type=int, default=3, help="of time")
    parser.add_argument("--check", action="store_true", help="also give the worst field's error against MUMPS")
    args = parse(parser)
    with tempfile.TemporaryDirectory() as folder:
        path = mesh_file(fd.COMM_WORLD.bcast(folder), args.shape, args.size)
        vessel = Vessel(path, args.shape, args.size, args.wall)
    for dt in args.dt:
        for courant in args.courant:
            stepper, states = vessel.steps(dt, courant or None, count=args.steps)
            line = f"{states[0].unknowns} unknowns, dt {dt:g}, Courant {courant:g}: "
            line += f"{[state.iterations for state in states]} steps, {stepper.setups} set-up(s)"
            if args.check:
                direct = vessel.steps(dt, courant or None, "direct", args.steps)[1][-1]
                line += f", error {max(differences(states[-1], direct).values()):.1e}"
            PETSc.Sys.Print(line)
            del stepper, states


if __name__ == "__main__":
    main()
