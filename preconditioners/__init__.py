"""PETSc Python preconditioners. They know blocks, not models."""

from .augmented_lagrangian import AugmentedLagrangian
from .block_factorization import BlockDiagonal, BlockTriangular
from .fields import set_fields
from .presets import fieldsplit_preset
from .strip import Strip
from .uzawa import NestedUzawa, Uzawa

__all__ = [
    "AugmentedLagrangian",
    "BlockDiagonal",
    "BlockTriangular",
    "NestedUzawa",
    "Strip",
    "Uzawa",
    "fieldsplit_preset",
    "set_fields",
]
