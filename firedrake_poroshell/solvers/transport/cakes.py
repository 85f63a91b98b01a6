"""The growth of a cake, and the iteration that makes the seepage agree with it."""

import math
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError

from ...algebra.blocks import Vector
from ...algebra.cached_forms import CachedForm, Functions, fill
from ...algebra.residual import Residual
from ...models.core.data import largest
from ...models.core.terms import Unprefixed
from ...models.porous.pore_layer import NORMAL_FLUX
from ...models.solutes.in_wall import FACE_DEPTHS, InWall
from ...models.solutes.on_face import OnFace
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from .advection import Past, WallAdvection, present

TOLERANCE, MOST_REPEATS = 1e-6, 100
WILD = 0.01
"""After a larger misfit, the next solve drops the upwinding that the last called for."""
DRIFT = 0.5
"""The matrix takes a new resistance once the cake's is off by this share of the whole wall's."""


class Growth:
    """One cake's balance at each vertex. Its rates are per area."""

    def __init__(self, cake: OnFace, wall: InWall, advection: WallAdvection, is_in_time: bool) -> None:
        self.cake, self.name, self._wall, self._advection = cake, cake.name, wall, advection
        self.comm, self._densities, self._shear = wall.shell.comm, CachedForm(cake.densities), 0 * advection.areas
        # An earlier solver of this model may have left its own.
        cake.held.zero()
        cake.rest.zero()
        if not is_in_time and not self._erodes:
            raise ValueError("A Cake with no erosion grows for ever, and has no steady state. Use a TimeStepper.")

    @property
    def _erodes(self) -> bool:
        return largest(self.cake.cake.erosion, self._wall.shell.mesh) > 0

    def feel(self, residual: Residual, flow: Vector, reactions: Vector) -> None:
        """Take the wall shear stress of a flow."""
        for prefix, current in self._wall.medium.currents.items():
            if current.side == self.cake.face and self._erodes:
                fields, traction = Unprefixed(Functions(residual.model, flow), prefix), residual.model.tractions[prefix]
                shear = traction.shear(fields, reactions[current.field], fd.assemble)
                self._shear = multiply(current.trace, np.linalg.norm(shear, axis=1))

    def _balance(self, past: Past | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The amount is (the first + the second × q c)/the third."""
        area, *integrals = present(self._densities).reshape(-1, 5).T
        self._specific, sticking, erosion, self.clean = integrals / area
        if past is not None:
            return past.values[self.name] / past.step, sticking, 1 / past.step + erosion * self._shear
        return 0 * area, sticking, np.maximum(erosion * self._shear, np.finfo(float).tiny ** 0.25)

    def _seepage(self) -> np.ndarray:
        return self._advection.seepage(self.cake.face) / self._advection.areas

    def _concentration(self, values: Vector) -> np.ndarray:
        return values[self._wall.name].reshape(-1, len(self._wall.column))[:, FACE_DEPTHS[self.cake.face]]

    def exchange(self, past: Past | None) -> np.ndarray:
        """Each vertex of the face loses the first row times its concentration, and gains the second."""
        before, sticking, rate = self._balance(past)
        kept = 0 * rate if past is None else 1 / (past.step * rate)
        return self._advection.areas * np.array([kept * sticking * np.maximum(self._seepage(), 0), (1 - kept) * before])

    def amount(self, values: Vector, past: Past | None) -> np.ndarray:
        before, sticking, rate = self._balance(past)
        return np.asarray((before + sticking * np.maximum(self._seepage(), 0) * self._concentration(values)) / rate)

    def misfit(self, values: Vector) -> float:
        """The share of the pressure across the wall by which the flow has missed the cake's."""
        fill({NORMAL_FLUX: self.cake.flux}, values)
        self.cake.resistance.dat.data_wo[:] = self._specific * values[self.name]
        misfit, scale = fd.assemble(self.cake.misfit), fd.assemble(self.cake.scale)
        return math.sqrt(misfit / scale) if scale > 0 else 0.0

    def start(self, values: Vector, past: Past | None) -> np.ndarray:
        """Take the seepage of some values, which agrees with their cake. Returns the whole resistance."""
        self._balance(past)
        whole = self.clean + self._specific * values[self.name]
        self._drive = whole * self._seepage()
        return np.asarray(whole)

    def note_drive(self) -> None:
        """Take the pressure that drove the seepage of a solve."""
        self._drive = (self.clean + self.cake.held.dat.data_ro) * self._seepage() + self._loaded

    def proposal(self, values: Vector, past: Past | None) -> np.ndarray:
        """The whole resistance, if that pressure and the concentration stay as they are."""
        before, sticking, rate = self._balance(past)
        least = self.clean + self._specific * np.maximum(before, 0) / rate
        growth = self._specific * sticking * np.maximum(self._drive, 0) * np.maximum(self._concentration(values), 0)
        return np.asarray(least / 2 + np.sqrt(least**2 / 4 + growth / rate))

    def impose(self, whole: np.ndarray, values: Vector, must_renew: bool) -> None:
        cake, seepage = self.cake, self._seepage()
        if anywhere(self.comm, must_renew or (abs(whole / (self.clean + cake.held.dat.data_ro) - 1) > DRIFT).any()):
            cake.held.dat.data_wo[:] = np.maximum(whole - self.clean, 0)
        change = np.divide(self._drive / whole, seepage, out=np.ones_like(whole), where=seepage != 0).clip(0, 2)
        cake.rest.dat.data_wo[:] = rest = (whole - self.clean - cake.held.dat.data_ro) * change
        self._loaded = rest * seepage
        fill({NORMAL_FLUX: cake.guess}, values)


def with_cakes(
    cakes: Sequence[Growth], solve: Callable[[Vector, bool], Vector], values: Vector, past: Callable[[], Past | None]
) -> None:
    """Repeat a solve, from the `values` of the last, until the resistances settle. Aitken's method damps that."""
    logarithms, comm = np.log([cake.start(values, past()) for cake in cakes]), cakes[0].comm
    last, share, misfits = 0 * logarithms, 1.0, [math.inf] * 2
    for repeat in range(MOST_REPEATS):
        change = np.log([cake.proposal(values, past()) for cake in cakes]) - logarithms
        along, size = comm.allreduce(np.array([np.vdot(last, last - change), np.vdot(last - change, last - change)]))
        share = float(np.clip(share * along / size, 0.02, 1)) if repeat > 1 and size > 0 else 1.0
        logarithms, last = logarithms + share * change.clip(-2, 2), change
        for cake, logarithm in zip(cakes, logarithms, strict=True):
            # A wall that stores fluid resists less than in the steady state, and then the load converges too slowly.
            cake.impose(np.exp(logarithm), values, must_renew=misfits[-1] > 0.7 * misfits[-2])
        values = solve(values, misfits[-1] > WILD)
        misfits.append(max(cake.misfit(values) for cake in cakes))
        if misfits[-1] < TOLERANCE:
            return
        for cake in cakes:
            cake.note_drive()
    raise ConvergenceError(
        f"The cake and the seepage did not settle: they differ by {misfits[-1]:.2g}. Take shorter time steps. A steady "
        "cake needs a shear stress everywhere on its face."
    )
