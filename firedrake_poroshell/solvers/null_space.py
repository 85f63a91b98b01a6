"""The rigid motions and constant pressures that nothing resists in one system, and the balance of its loads."""

from collections.abc import Sequence

import numpy as np

from ..algebra.blocks import BlockMatrix, Vector, only, weighted_sum
from ..algebra.null_modes import NullModes, springs_against, unresisted
from ..algebra.residual import Residual
from ..algebra.scaling import ScaledSystem
from ..models.core.descriptions import FluidBlocks, PoreBlocks
from ..models.core.model import Mode
from ..models.core.residual import has_exact_flows
from ..warning_classes import WarnOnce
from .balance import ENCLOSED, UNSUPPORTED, imbalance
from .sealed import SealedFluid


class NullSpace:
    """Making one adds springs against them to the system.

    Args:
        flow: The terms of the `matrix` through which pressures drive a flow.
        holds_sealed: Whether to put springs on the pressures of sealed parts too.
        loose: Terms whose resistance to a rigid motion does not count.

    Attributes:
        motions: The rigid motions that nothing resists.
        pressures: The same for the constant pressures.
    """

    def __init__(
        self,
        residual: Residual,
        system: ScaledSystem,
        matrix: BlockMatrix,
        flow: BlockMatrix,
        motions: list[Mode],
        holds_sealed: bool,
        loose: BlockMatrix | None = None,
    ) -> None:
        self._residual, self._system, model = residual, system, residual.model
        holding = system if loose is None else system.without(loose)
        free = unresisted(holding, motions, None if holding is system else holding.times)
        self.motions, self.springs = NullModes(system, free, [next(iter(mode)) for mode in motions]), np.zeros(0)
        if model.moving and self.motions.count:
            raise ValueError(
                f"Nothing resists {self.motions.count} rigid motion(s), which a moving domain cannot leave open. Add a "
                "support or a Foundation, or take time steps with a density."
            )
        self.sealed = SealedFluid(residual, system, matrix, flow)
        names = [f.pressure for f in model.all_blocks_of(FluidBlocks)] + [
            p.pressure for p in model.all_blocks_of(PoreBlocks)
        ]
        self.pressures = NullModes(system, self.sealed.free, names)
        if (held := np.hstack([self.motions.basis, self.sealed.free, *[self.sealed.weak] * holds_sealed])).shape[1]:
            self.springs = springs_against(held, system)
            system.add_to_diagonal(self.springs)

    def balanced(self, loads: Sequence[Vector]) -> np.ndarray:
        """The scaled sum of some loads, less what is out of balance."""
        return self.pressures.balanced(self.motions.balanced(self._sum(loads)))

    def _sum(self, loads: Sequence[Vector]) -> np.ndarray:
        return self._system.scaled_load(weighted_sum(*((1, only(load, self._system.spaces)) for load in loads)))

    def require_balance(self, loads: Sequence[Vector], warn: WarnOnce) -> None:
        """Raise if more is out of balance than the error of the mesh explains."""
        for modes, complaint in ((self.motions, UNSUPPORTED), (self.pressures, ENCLOSED)):
            if modes.count:
                drift = self._system.unknowns(modes.drift(self._sum(loads)))
                if share := imbalance(self._residual, drift, loads):
                    raise ValueError(complaint.format(count=modes.count, share=share))
                is_exact = modes is self.pressures and has_exact_flows(self._residual.model)
                if is_exact and (share := imbalance(self._residual, drift, loads, allowance=0)):
                    warn("flows", [f"{ENCLOSED.format(share=share)} The excess is spread through the fluid."])

    def removed(self, values: np.ndarray) -> np.ndarray:
        return self.pressures.removed(self.motions.removed(values))
