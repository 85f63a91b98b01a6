"""Where a shell goes once it has lost its stability: it creeps against a drag that fades, until it is at rest."""

from firedrake.exceptions import ConvergenceError

from ...algebra.blocks import Vector, dot, weighted_sum
from .corrector import Aim, Corrected, Corrector
from .ramp import Ramp, Station

NUDGE, STRIDE = 0.03, 0.4
"""The rotation that breaks a symmetry, and the most rotation or strain in a step."""
MOST_STEPS, FARTHEST = 200, 3
"""The second is in sizes of the body."""


def snapped(
    ramp: Ramp, correct: Corrector, station: Station, slope: Station, factor: float
) -> tuple[Corrected, str, float]:
    """The stable equilibrium just past a critical station, where the shell began to move, and the faint drag on it."""
    linear, (start, motion) = ramp.linear, _first_motion(ramp, correct, station, slope, factor)
    faint = linear.faint_drag(motion)
    found = _crept(ramp, correct, start, factor, max(3 * linear.per_mass(linear.matrix, motion), 10 * faint), faint)
    return found, linear.place_of(motion), faint


def _first_motion(
    ramp: Ramp, correct: Corrector, station: Station, slope: Station, factor: float
) -> tuple[Station, Vector]:
    """Past a bifurcation, the unstable solution with a nudge along its mode. Past a limit point, the last solution."""
    predicted = station.plus(factor - station.factor, slope)
    try:
        aim = Aim(station, predicted, ramp.travel(weighted_sum((1, predicted.w), (-1, station.w))), is_final=False)
        past = correct(ramp, aim).station
        ramp.linearise(past)
        mode = ramp.unstable_mode()
    except ConvergenceError:
        mode = None
    if mode is None:
        ramp.linearise(station)
        return station, slope.w
    return past.plus(1, Station(nudge(ramp, past, mode), 0.0)), mode


def nudge(ramp: Ramp, station: Station, mode: Vector) -> Vector:
    """A small motion along a mode, to the side that an imperfection has chosen, if any."""
    lean = dot(ramp.linear.krylov.comm, {ramp.linear.moving: mode[ramp.linear.moving]}, station.w)
    side = -1 if lean < -1e-6 * ramp.travel(mode) * ramp.travel(station.w) else 1
    return weighted_sum((side * NUDGE / max(ramp.largest_changes(station, mode)), mode))


def _crept(ramp: Ramp, correct: Corrector, station: Station, factor: float, drag: float, faint: float) -> Corrected:
    """Each step is an equilibrium with springs to the last one, which must be stiff enough to make it stable."""
    linear, last_move, failure = ramp.linear, 0.0, ConvergenceError(f"It still moves after {MOST_STEPS} steps.")
    first, move = station, Station(weighted_sum((0, station.w)), 0.0)
    for _ in range(MOST_STEPS):
        linear.set_drag(drag)
        try:
            aim = Aim(station, station.plus(1, move)._replace(factor=factor), is_final=False, tether=station.w)
            found = correct(ramp, aim)
            change = weighted_sum((1, found.station.w), (-1, station.w))
            reach = max(ramp.largest_changes(station, change))
            is_good = reach <= STRIDE and (found.is_flipped or ramp.is_stable())
        except ConvergenceError as error:
            is_good, failure = False, error if isinstance(error, ValueError) else failure
        if not is_good:
            drag, move = 2.5 * drag, Station(weighted_sum((0, station.w)), 0.0)
            continue
        station, distance = found.station, ramp.travel(change)
        move = Station(weighted_sum((0.5 * (not found.is_flipped), change)), 0.0)
        if distance < 0.6 * last_move and (rest := _at_rest(ramp, correct, station, distance, faint)):
            return rest
        if drag == faint and distance <= last_move and reach < NUDGE:
            return found
        drag = max(drag / (1.1 if reach > STRIDE / 2 else 1.5 if distance > 1.5 * last_move else 4), faint)
        last_move, gone = distance, weighted_sum((1, ramp.values(station)), (-1, ramp.values(first)))
        if ramp.travel(gone) > FARTHEST * linear.size * (linear.spaces[linear.moving].dim() / 3) ** 0.5 / 2:
            raise ConvergenceError("It runs away.")
    raise failure


def _at_rest(ramp: Ramp, correct: Corrector, station: Station, distance: float, faint: float) -> Corrected | None:
    ramp.linear.set_drag(faint)
    try:
        found = correct(ramp, Aim(station, station, 5 * distance, is_final=False))
    except ConvergenceError:
        return None
    return found if ramp.is_stable() else None
