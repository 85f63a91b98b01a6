"""Supports and concentrated loads of shells and solids."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ...geometry.names import Where
from .data import Data, as_expression, is_uniform, uniform_value


@dataclass
class Clamped:
    """Fix the `displacement` at `where`, and on a shell the `rotation` of the normal. Both default to zero."""

    where: Where
    _: KW_ONLY
    displacement: Data = None
    rotation: Data = None


@dataclass
class SimplySupported:
    """Fix the `displacement` of the edges `where`, and let them turn. A `hard` support keeps them from twisting."""

    where: Where
    _: KW_ONLY
    hard: bool = False
    displacement: Data = None


@dataclass
class Symmetry:
    """A mirror plane at `where`, with a fixed `normal`. The model raises a ValueError if `where` is not in one."""

    where: Where
    normal: Data


@dataclass
class Diaphragm:
    """A thin end plate at `where`, with a fixed `normal`: rigid in its own plane, and with no stiffness out of it."""

    where: Where
    normal: Data


@dataclass(kw_only=True)
class Foundation:
    """Springs and dashpots under a whole shell: the load −`stiffness` u − `damping` ∂ₜu per midsurface area.

    With `normal_only`, u is the displacement's normal part, so the shell slides freely.
    """

    stiffness: Data = None
    damping: Data = None
    normal_only: bool = False


@dataclass
class EdgeLoad:
    """A `force` and a `moment` per length on the boundary edges `where`. The moment is a right-handed axial vector."""

    where: Where
    _: KW_ONLY
    force: Data = None
    moment: Data = None


@dataclass
class PointForce:
    """A `force` at the point of the midsurface that is nearest to `point`."""

    point: Sequence[float]
    force: Data


def plane_frame(support: Symmetry | Diaphragm, dimension: int = 3) -> np.ndarray:
    """Orthonormal rows: the support's normal, then directions in its plane."""
    name = f"The normal of {type(support).__name__}({support.where!r})"
    expression = as_expression(name, support.normal, (dimension,))
    normal = uniform_value(expression) if is_uniform(expression) else np.zeros(dimension)
    if not np.isfinite(normal).all() or not normal.any():
        raise ValueError(f"{name} must be a fixed, finite vector other than zero.")
    return np.linalg.svd(normal[None])[2]
