"""A small vessel on flat cells, as a script for any release. Run, it saves a checkpoint and prints its figures."""

import sys

import firedrake as fd
import numpy as np

import firedrake_poroshell as ps


def stepper(thickness_degree=None, is_split=False, **smoothing):
    mesh, t = fd.BoxMesh(3, 3, 2, 2.0, 2.0, 1.5), fd.Constant(0)
    section = mesh.coordinates.dat.data[:, :2]
    section -= 1
    section *= np.sqrt(1 - section[:, ::-1] ** 2 / 2)
    wall = ps.Midsurface.from_boundary(mesh, [1, 2, 3, 4], **smoothing)
    shell = ps.NaghdiShell(wall, 0.05, ps.Elastic(1e4, 0.3), bcs=[ps.Clamped("on_boundary")])
    porous = ps.BiotShell(
        shell, ps.Pores(0.8, 1e-5, 1e-8, 0.035), outer=ps.Drained(), thickness_degree=thickness_degree
    )
    if is_split:
        fluid = ps.NavierStokes(mesh, 0.035, [ps.Pressure(5, 2 * t), ps.Windkessel(6, 0.1, 0.1, 1)], density=1)
        return ps.TimeStepper(ps.FluidShell(fluid, porous), 0.1, t, scheme="projection")
    fluid = ps.Stokes(mesh, 0.035, [ps.Pressure(5, 2 * t), ps.Pressure(6, t)])
    return ps.TimeStepper(ps.StokesBiotShell(fluid, porous), 0.1, t)


def figures(state):
    corner = (0.5**0.5, 0.5**0.5, 0.75)
    modes = state.probe("pore_pressure_modes", (0.99, 0.1, 0.5))[:4]
    return np.r_[state.flux(6), state.probe("pressure", (0, 0, 0.7)), state.probe("displacement", corner)[0], modes]


if __name__ == "__main__":
    running = stepper(1, is_split=True) if "projection" in sys.argv else stepper()
    print(figures(running.run(0.3)).tolist())
    ps.save_checkpoint(running, sys.argv[1])
    print(figures(running.run(0.6)).tolist())
