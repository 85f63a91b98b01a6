"""Checks a taped result against its own replays, and those against a run that is not taped."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape

SIZES = 1e-3 / 2 ** np.arange(3)


@contextmanager
def taping():
    with set_working_tape() as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


class Controls(dict):
    """Functions by name. Each is made when it is first asked for, so that a model can be built twice from them."""

    def __call__(self, name, value, mesh, family="R"):
        if name not in self:
            space = fd.FunctionSpace(mesh, family, int(family == "CG"))
            self[name] = fd.Function(space, name=name)
            self[name].dat.data[:] = value * (1 + 0.1 * ripple(space))
        return self[name]

    def directions(self):
        """Each is the same on any number of ranks."""
        directions = [fd.Function(control.function_space()) for control in self.values()]
        for direction, control in zip(directions, self.values(), strict=True):
            direction.dat.data[:] = control.dat.data_ro * (1 + ripple(control.function_space(), 5) / 2)
        return directions


def ripple(space, waves=3):
    if space.ufl_element().family() == "Real":
        return 0
    return fd.Function(space).interpolate(fd.sin(waves * sum(fd.SpatialCoordinate(space.mesh())))).dat.data_ro


def slope_of(gradient, direction):
    product = float(np.vdot(gradient.dat.data_ro, direction.dat.data_ro))
    return product if direction.ufl_element().family() == "Real" else direction.comm.allreduce(product)


def moved(controls, directions, sizes):
    values = [fd.Function(control.function_space()) for control in controls]
    for value, control, direction, size in zip(values, controls, directions, sizes, strict=True):
        value.dat.data[:] = control.dat.data_ro + size * direction.dat.data_ro
    return values


def check_gradients(run, tolerance=2e-5, sizes=SIZES, schedule=None):
    """`run` makes a model from `Controls`, and gives a number. Returns each control's Taylor rate and slope."""
    controls = Controls()
    with taping() as tape:
        if schedule is not None:
            tape.enable_checkpointing(schedule)
        result = run(controls)
    reduced = ReducedFunctional(result, [*map(Control, controls.values())], tape=tape)
    directions, units, found = controls.directions(), np.eye(len(controls)), {}
    slopes = [*map(slope_of, reduced.derivative(), directions)]
    for name, unit, slope in zip(controls, units, slopes, strict=True):
        *ahead, behind = (
            reduced(moved(controls.values(), directions, h * unit)) - result for h in (*sizes, -sizes[-1])
        )
        remainders = np.abs(ahead - sizes * slope)
        is_linear = remainders.max() < 1e-8 * abs(slope)
        rate = 2.0 if is_linear else np.log2(remainders[:-1] / remainders[1:]).min()
        found[name] = rate, slope, (ahead[-1] - behind) / (2 * sizes[-1])
    if fd.COMM_WORLD.rank == 0:
        print(
            "",
            *(f"{n}: rate {r:.3f}, slope {s:.8g}, off by {d / s - 1:.1e}" for n, (r, s, d) in found.items()),
            sep="\n",
        )
    assert {name: rate for name, (rate, _, _) in found.items() if not rate > 1.9} == {}
    assert {name: s for name, (_, s, _) in found.items()} == pytest.approx(
        {n: d for n, (_, _, d) in found.items()}, rel=tolerance, abs=0
    )
    # Elsewhere, the tape must give what a new run does, and the gradient there.
    elsewhere = moved(controls.values(), directions, np.full(len(controls), 0.05))
    there, slope = reduced(elsewhere), sum(map(slope_of, reduced.derivative(), directions))
    ends = [reduced(moved(elsewhere, directions, np.full(len(controls), h))) for h in (sizes[-1], -sizes[-1])]
    assert (ends[0] - ends[1]) / (2 * sizes[-1]) == pytest.approx(slope, abs=10 * tolerance * np.abs(slopes).sum())
    for control, value in zip(controls.values(), elsewhere, strict=True):
        control.dat.data[:] = value.dat.data_ro
    assert run(controls) == pytest.approx(there, rel=1e-7)
    return found
