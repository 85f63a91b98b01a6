"""A fluid whose fields go by other names, so that it can stand beside another in one model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import firedrake as fd
import numpy as np

from ...geometry.names import Where
from ..core.data import Data
from ..core.descriptions import OUTER, FluidBlocks, Shape
from ..core.model import Mode, Model
from ..core.terms import Blocks, Fields, Unprefixed
from .stokes import Stokes

T = TypeVar("T")


def _renamed(items: Mapping[str, T]) -> dict[str, T]:
    return {OUTER + name: item for name, item in items.items()}


def _key(key: Any) -> Any:
    return OUTER + key if isinstance(key, str) else tuple(map(_key, key))


class SecondFluid(Model):
    """It leaves the user's fluid as it is, and follows any terms that are added to that later."""

    def __init__(self, fluid: Stokes) -> None:
        super().__init__(fluid.mesh)
        self.fluid, self.parameters, self.snapshots = fluid, fluid.parameters, fluid.snapshots
        for name in ("spaces", "trial", "test", "solution", "rate", "iterates", "settings", "moving"):
            setattr(self, name, _renamed(getattr(fluid, name)))
        self.multipliers = list(map(_key, fluid.multipliers))
        self.constraints = [replace(constraint, field=_key(constraint.field)) for constraint in fluid.constraints]

    def stated_by(self) -> tuple[Model, str]:
        return self.fluid.stated_by()[0], OUTER

    def own_blocks(self) -> FluidBlocks:
        blocks = self.fluid.own_blocks()
        mass = Blocks({_key(key): form for key, form in blocks.pressure_mass.items()})
        return replace(blocks, pressure_mass=mass, velocity=_key(blocks.velocity), pressure=_key(blocks.pressure))

    def check_model(self, covered: Sequence[Where] = ()) -> list[str]:
        return [f"In the outer fluid: {warning}" for warning in self.fluid.check_model(covered)]

    def check_flow(self, fields: Fields) -> list[str]:
        return [f"In the outer fluid: {text}" for text in self.fluid.gathered("check_flow", Unprefixed(fields, OUTER))]

    def rigid_motions(self) -> list[Mode]:
        return list(map(_renamed, self.fluid.rigid_motions()))

    def constant_pressures(self) -> list[Mode]:
        return list(map(_renamed, self.fluid.constant_pressures()))

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        self.fluid.set_pressure(Unprefixed(fields, OUTER), pressure)

    def set_start(self, fields: Mapping[str, fd.Function]) -> None:
        self.fluid.set_start(Unprefixed(fields, OUTER))

    def take_shape(self, shape: Shape) -> None:
        earlier = [Unprefixed(values, OUTER) for values in shape.earlier]
        self.fluid.take_shape(Shape(Unprefixed(shape.fields, OUTER), earlier, shape.weights))

    def begin_step(self, earlier: Mapping[str, np.ndarray], step: float) -> None:
        self.fluid.begin_step(Unprefixed(earlier, OUTER), step)
