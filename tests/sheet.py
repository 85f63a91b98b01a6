"""A small porous sheet under a load that varies in time. Run as a script, it is a job that signals itself."""

import os
import signal
import sys

import firedrake as fd

import firedrake_poroshell as ps


def stepper(scheme="bdf2", comm=fd.COMM_WORLD, young=1e3, width=1.0, closure="plane_stress", cells=2, reorder=None):
    plane, t = fd.RectangleMesh(cells, 2, 1.0, width, comm=comm, reorder=reorder), fd.Constant(0)
    surface = ps.Midsurface.from_chart(plane, lambda x, y: (x, y, x * y / 4))
    shell = ps.NaghdiShell(surface, 0.1, ps.Elastic(young, 0.3), load=(0, t, fd.sin(t)), bcs=[ps.Clamped(1)])
    model = ps.BiotShell(
        shell, ps.Pores(0.9, 1e-2, 1e-4, 1), outer=ps.Drained(), edges={2: ps.Drained()}, closure=closure
    )
    return ps.TimeStepper(model, 0.1, t, scheme=scheme)


def figures(state):
    point = (0.9, 0.3)
    return [
        state.time,
        state.energy,
        *state.probe("displacement", point),
        *state.probe("darcy_flux", point),
        *state.reaction(1),
    ]


if __name__ == "__main__":
    folder, event = sys.argv[1:3]
    running = stepper()

    def interrupt(state):
        if running.steps == 3 and fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1:
            if event == "error":
                raise RuntimeError("One rank fails.")
            os.kill(os.getpid(), getattr(signal, event))

    ps.Job(running, folder, checkpoint_every=2).run(0.6, callback=interrupt)
