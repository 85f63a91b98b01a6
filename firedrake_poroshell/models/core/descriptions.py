"""How a part describes its blocks. The solvers choose and build a preset from these, and never ask for a class."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import firedrake as fd

from ...geometry.names import Where
from .data import Expr
from .terms import Blocks


@dataclass
class FluidBlocks:
    """A viscous fluid in a volume, with the fields "velocity" and "pressure".

    Attributes:
        pressure_mass: It stands in for the Schur complement of the pressure.
    """

    mesh: fd.MeshGeometry
    pressure_mass: Blocks


@dataclass
class PoreBlocks:
    """Pores in a body that has a "displacement".

    Attributes:
        pressure: The name of that field.
        flux: That of the Darcy flux, if it is an unknown in a volume.
        own_storage: The fluid taken up per volume and pressure while the skeleton is held.
        swelling_storage: α²/K, the most that the skeleton's swelling can add to that.
        swelling: Gives `swelling_storage` as a term of the model's `storage`.
        drag: The default γ of the splitting.
        mass: Gives the integral of density × u·v over the body.
    """

    mesh: fd.MeshGeometry
    pressure: str
    flux: str | None
    own_storage: Expr
    swelling_storage: Expr
    swelling: Callable[[], Blocks]
    drag: Expr
    mass: Callable[[Expr], Blocks]

    @property
    def fills_a_volume(self) -> bool:
        return bool(self.mesh.topological_dimension == self.mesh.geometric_dimension)


@dataclass
class InterfaceBlocks:
    """A multiplier that ties some fields together, too tightly for a smoother.

    Attributes:
        facets: Where it acts on each of those that live in a volume.
    """

    multiplier: str
    facets: Mapping[str, Where]


Description: TypeAlias = FluidBlocks | PoreBlocks | InterfaceBlocks
D = TypeVar("D", FluidBlocks, PoreBlocks, InterfaceBlocks)
