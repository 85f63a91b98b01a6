"""Natural frequencies and buckling loads, with their modes."""

import math
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..algebra.blocks import BlockMatrix, Vector, only, weighted_sum, zeros
from ..algebra.residual import Point, Residual
from ..geometry.interpolation import resampled
from ..geometry.nearest import diameter
from ..models.core.data import largest, with_values
from ..models.core.descriptions import FluidBlocks, PoreBlocks
from ..models.core.model import Model
from ..models.core.residual import Label
from ..models.coupled.potential_flow import PotentialFlow
from ..models.shells.shell import Shell
from ..solvers.prestress import Prestress
from ..solvers.spectra.critical_loads import critical_factors
from ..solvers.spectra.eigenpairs import require_slepc
from ..solvers.spectra.frequencies import lowest_squares
from ..solvers.spectra.stiffening import stiffening
from ..solvers.stability import factorised
from ..solvers.state import State
from ..solvers.static import StaticSolver
from ..solvers.taping.recorder import refuse_on_tape
from ..warning_classes import LinearRangeWarning, ModelWarning, warn

UNDRAINED, DRAINED = 0.1, 2.0
"""Shares of a porous wall's thickness that drain in a radian. Between them, the pores damp a vibration."""


class ModeState(State):
    """A mode, whose largest displacement is 1. It has only the fields that are in proportion to it."""

    def __init__(self, residual: Residual, mode: Vector) -> None:
        model, motion = residual.model, mode["displacement"].reshape(-1, 3)
        sizes = np.linalg.norm(motion, axis=1)
        size, peak = max(
            model.comm.allgather((sizes.max(), motion[sizes.argmax()].tolist()) if len(sizes) else (0, []))
        )
        mode = weighted_sum((math.copysign(1 / size, max(peak, key=abs)), mode))
        super().__init__(residual, zeros(model.spaces) | mode, zeros(model.spaces), 0)
        is_plain = model.energy is None and model.preload is None
        self._shown, self._on_walls = {*mode, *(_shell_of(model).outputs if is_plain else ())}, {}

    def _stored_energy(self, residual: Residual, values: Vector) -> float:
        return math.nan if residual.energy else 0.0

    def __iter__(self) -> Iterator[str]:
        return (name for name in super().__iter__() if name in self._shown)

    def __contains__(self, name: object) -> bool:
        return name in self._shown


@dataclass
class VibrationModes:
    """The ascending `frequencies`, in cycles per unit time, and their modes as `states`."""

    frequencies: np.ndarray
    states: list[State]


@dataclass
class BucklingModes:
    """The ascending `factors` on the loads, and their modes as `states`."""

    factors: np.ndarray
    states: list[State]


def _shell_of(model: Model) -> Shell:
    parts = model.walk() if isinstance(model, Model) else ()
    if (shell := next((part for part in parts if isinstance(part, Shell)), None)) is None:
        raise TypeError(f"Modes are those of a NaghdiShell or KoiterShell, and a {type(model).__name__} has none.")
    return shell


def _require(model: Model, count: int) -> Shell:
    if getattr(model, "moving", None):
        raise ValueError(
            "Modes are found on a fixed domain. Make the FluidShell without moving=True, or pass its wall."
        )
    shell = _shell_of(model)
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise ValueError(f"count must be a whole number of at least 1, but is {count!r}.")
    if model.unilateral:
        raise ValueError("A shell that touches obstacles has no linear modes. Pass a state without them.")
    if shell.multipliers:
        raise ValueError("element='khenfer' has no modes, since its rotation is only held by a multiplier.")
    require_slepc()
    return shell


def vibration_modes(model: Model | State, count: int) -> VibrationModes:
    """The lowest natural frequencies. Each rigid motion that nothing holds is a mode, with the frequency 0.

    A fluid adds its mass as an inviscid one, with zero pressure on its openings. Nothing damps. A porous wall is
    undrained or drained, whichever is nearer to the truth in the first mode.

    Args:
        model: A shell, or a model that has one. It vibrates unloaded, or about its prestress. A `State` vibrates about
            itself, with its stresses and a pressure that follows the wall.
        count: The number of modes.

    Raises:
        ValueError: If nothing has a density, or the state is unstable.
        ImportError: If SLEPc is missing.
    """
    refuse_on_tape("vibration_modes")
    state = model if isinstance(model, State) else None
    model = model.model if isinstance(model, State) else model
    shell, flow = _require(model, count), PotentialFlow(model)
    if shell.section.densities is None and not flow.potentials:
        raise ValueError("A shell needs a density to vibrate. Give its material one.")
    with nullcontext() if state is None else state.data_as_it_was():
        (prestress := Prestress(residual := Residual(flow))).refresh()
        stiffness = _stiffness_at(residual, prestress, state)
        pores, moving = model.blocks_of(PoreBlocks), model.displacements
        arguments = [*flow.potentials.values()], _least_square(shell, model), count
        if pores is None or not largest(pores.own_storage + pores.swelling_storage, shell.mesh):
            squares, modes = lowest_squares(residual, stiffness, [], *arguments)
        else:
            storing = residual.jacobian(1.0, Label.STORING | Label.STORED).among([*moving, pores.pressure])
            storing += (
                residual.matrix(Label.DISSIPATIVE)
                .among([*moving, pores.pressure])
                .without(residual.matrix(Label.DISSIPATIVE).among([pores.pressure]))
            )
            undrained = stiffness + storing.without(storing.among(moving))
            squares, modes = lowest_squares(residual, undrained, [pores.pressure], *arguments)
            if _drains(model, squares):
                squares, modes = lowest_squares(residual, stiffness, [], *arguments)
        for mode in modes:
            for pressure, potential in flow.potentials.items():
                quadratic = with_values(flow.spaces[potential], mode.pop(potential))
                mode[pressure] = resampled(quadratic, model.spaces[pressure]).dat.data_ro.ravel()
        return VibrationModes(np.sqrt(squares) / (2 * np.pi), [ModeState(residual, mode) for mode in modes])


def _stiffness_at(residual: Residual, prestress: Prestress, state: State | None) -> BlockMatrix:
    model, moving = residual.model, residual.model.displacements
    values, stiffness = (
        prestress.flow if state is None else only(state.vectors, model.spaces),
        residual.matrix(Label.ELASTIC),
    )
    if residual.energy is None:
        if state is None:
            return stiffness
        return stiffness + stiffening(residual, weighted_sum((1, values), (-1, prestress.flow)), 1.0, -1.0)
    residual.linearise(Point(values))
    if state is not None:
        residual.load_factor = state.load_factor
        return residual.jacobian(labels=Label.ELASTIC | Label.STORED | Label.FOLLOWER | Label.NONLINEAR).among(moving)
    return stiffness + residual.energy.tangent.among(moving) + prestress.turning()


def _least_square(shell: Shell, model: Model) -> float:
    """About ω² of a plate as large as the shell, which is below that of any elastic mode."""
    size, section = diameter(shell.mesh), shell.section
    mass = 0.0 if section.densities is None else largest(section.integral(0, section.densities), shell.mesh)
    mass += size * sum(largest(f.inertia.density, f.mesh) for f in model.all_blocks_of(FluidBlocks) if f.inertia)
    return largest(section.integral(2, [layer.sheet.young for layer in section.layers]), shell.mesh) / (mass * size**4)


def _drains(model: Model, squares: np.ndarray) -> bool:
    """Whether a porous wall does so in its first elastic mode. It warns if it does so in part."""
    shares = [model.gathered("drained_shares", square**-0.5) for square in squares[squares > 0]]
    if not shares or not shares[0]:
        return False
    drains = min(shares[0]) > 0.5
    if min(shares[-1]) < DRAINED if drains else max(shares[0]) > UNDRAINED:
        message = (
            f"The wall drains in part within a period, so its pores damp the vibration. The frequencies are those of "
            f"the {'drained' if drains else 'undrained'} wall, and the true ones are {'higher' if drains else 'lower'}."
        )
        warn(message, ModelWarning)
    return bool(drains)


def buckling_modes(model: Model, count: int) -> BucklingModes:
    """The least positive factors on all the loads and prescribed displacements at which a shell buckles.

    The membrane forces are those of the linear, steady solution, and a pressure follows the wall. A real shell with
    imperfections may buckle far sooner.

    Args:
        model: A shell, or a model that has one. A fluid's loads on the wall count, and pores are drained.
        count: The number of modes.

    Raises:
        ValueError: If no positive factor buckles the shell.
        ImportError: If SLEPc is missing.
    """
    refuse_on_tape("buckling_modes")
    if isinstance(model, State):
        raise TypeError("buckling_modes takes a model, and scales its loads from zero. Pass state.model.")
    _require(model, count)
    solver, moving = StaticSolver(model), model.displacements
    if model.energy is not None:
        ramp = solver.unloaded()
        ramp.begin()
        ramp.linearise(ramp.start)
        residual, rise = ramp.residual, ramp.rise(ramp.slope())
        stiffness = residual.matrix(Label.ELASTIC) + ramp.energy.tangent.among(moving).symmetric_part()
        softening = ramp.energy.stiffening(rise)
        residual.linearise(Point(rise | ramp.start.w))
        softening += residual.jacobian(labels=Label.FOLLOWER | Label.NONLINEAR)
    else:
        with warnings.catch_warnings(action="ignore", category=LinearRangeWarning):
            loaded = only(solver.solve().vectors, model.spaces)
        residual, prestress = solver._residual, solver._prestress
        stiffness, unloaded = residual.matrix(Label.ELASTIC), Vector()
        if (preload := model.preload) is not None:
            reference = {name: preload.reference[name].dat.data_ro.ravel() for name in moving}
            forces = weighted_sum((-1, prestress.bare_shell(preload).matrix @ reference))
            unloaded = factorised(residual, stiffness).inverse(forces)
            relief = stiffening(residual, weighted_sum((1, unloaded), (-1, prestress.flow)), 0.0, -1.0)
            stiffness += relief.symmetric_part()
        softening = stiffening(residual, weighted_sum((1, loaded), (-1, unloaded)), 1.0)
    factors, modes = critical_factors(residual, stiffness, softening, count)
    return BucklingModes(factors, [ModeState(residual, mode) for mode in modes])
