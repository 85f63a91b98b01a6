"""PETSc Python preconditioners. They know blocks, not models.

The classes take no arguments: PETSc's options set them up, and only PETSc calls their methods.
"""

from .augmented_lagrangian import AugmentedLagrangian
from .block_factorization import BlockDiagonal, BlockTriangular
from .core.fields import set_fields
from .fixed_stress import FixedStress
from .multilevel import Multilevel
from .presets import fieldsplit_preset
from .strip import Strip
from .surrogate import SurrogateSchur
from .two_level import TwoLevel
from .uzawa import NestedUzawa, Uzawa

__all__ = [
    "AugmentedLagrangian",
    "BlockDiagonal",
    "BlockTriangular",
    "FixedStress",
    "Multilevel",
    "NestedUzawa",
    "Strip",
    "SurrogateSchur",
    "TwoLevel",
    "Uzawa",
    "fieldsplit_preset",
    "set_fields",
]
