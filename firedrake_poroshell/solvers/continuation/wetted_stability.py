"""Whether a nonlinear wall would buckle under its present loads. A time step with a fluid cannot tell by itself."""

import math

from ...algebra.blocks import Vector
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Point, Residual
from ..presets.recipe import Preconditioning
from ..stability import PREFIX
from .tangent import Tangent


class WettedStability:
    """It looks again only when the compression has used up much of the margin that it last found."""

    def __init__(self, residual: Residual) -> None:
        self._residual, self._safe = residual, 0.0

    def check(self, values: Vector) -> list[str]:
        residual = self._residual
        assert residual.energy is not None
        squeeze, whole = residual.model.comm.allreduce(residual.energy.at(values).compression) ** 0.5
        if squeeze <= max(self._safe, 1e-3 * whole):
            return []
        residual.linearise(Point(values))
        wall = Tangent(residual, residual.model.displacements, SolverOptions("direct", PREFIX), Preconditioning())
        wall.set_up()
        if (mode := wall.unstable_mode(math.inf)) is None:
            self._safe = squeeze * max(0.6 / max(1 - 1 / wall.softening, 1e-3), 1.25)
            return []
        return [
            f"Under its present pressures the wall is unstable, most of all near {wall.place_of(mode)}. If the run "
            "does not show it buckling, its time step or a perfect symmetry holds it. Take shorter steps, or add an "
            "imperfection."
        ]
