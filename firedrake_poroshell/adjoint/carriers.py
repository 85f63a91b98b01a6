"""How plain values, such as a time level's vectors, and their adjoints pass from one block to the next."""

import weakref
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pyadjoint import Block, OverloadedType, get_working_tape

from ..algebra.blocks import Vector


def no_gradient(subject: str, advice: str = "") -> NotImplementedError:
    return NotImplementedError(f"There is no gradient through {subject}. {advice}".strip())


class Sums(dict[Any, np.ndarray]):
    """An adjoint value. A key is a datum, or the names of a vector and of one of its fields."""

    @classmethod
    def of(cls, **vectors: Vector) -> Self:
        return cls({(part, name): values for part, vector in vectors.items() for name, values in vector.items()})

    def part(self, part: str) -> Vector:
        return {key[1]: values for key, values in self.items() if isinstance(key, tuple) and key[0] == part}

    def __iadd__(self, other: Mapping[Any, np.ndarray]) -> Self:
        for key, values in other.items():
            self[key] = self[key] + values if key in self else values
        return self


class Saved(OverloadedType):
    """A carrier's checkpoint. Nothing changes its value, so copies share it.

    Attributes:
        inputs: The values that it was made from. A schedule drops their own checkpoints before the adjoint step.
    """

    def __init__(self, value: Any, inputs: list[Any] | None = None) -> None:
        super().__init__()
        self.value, self.inputs = value, inputs

    def _ad_create_checkpoint(self) -> "Saved":
        return self

    def _ad_restore_at_checkpoint(self, checkpoint: "Saved") -> "Saved":
        return checkpoint


class Carrier(OverloadedType):
    """Stands for a value on the tape, which keeps it for good. So it leaves the value itself to the checkpoints.

    Args:
        is_given: Whether no block makes the value, so that it must be kept.
    """

    def __init__(self, value: Any, is_given: bool = False) -> None:
        super().__init__()
        self._latest, self._given = weakref.ref(value), value if is_given else None
        self._maker: tuple[weakref.ref, weakref.ref] | None = None

    def made_by(self, block: Block, value: Any, inputs: list[Any]) -> None:
        variable = self.create_block_variable()
        block.add_output(variable)
        self._maker = weakref.ref(block), weakref.ref(get_working_tape().get_blocks())
        self.write(value, inputs)

    @property
    def is_on_tape(self) -> bool:
        """Not once the tape has been cleared, or another has taken its place."""
        if self._maker is None:
            return True
        block, blocks = self._maker[0](), get_working_tape().get_blocks()
        return self._maker[1]() is blocks or any(other is block for other in blocks)

    def write(self, value: Any, inputs: list[Any]) -> None:
        self._latest, self.block_variable.checkpoint = weakref.ref(value), Saved(value, inputs)

    def read(self) -> Any:
        saved = self.block_variable.checkpoint
        if (value := self._latest() if saved is None else saved.value) is None:
            raise no_gradient(
                "a state that the checkpoint schedule has dropped", "Take each state's results in its own time step."
            )
        self._latest = weakref.ref(value)
        return value

    def _ad_create_checkpoint(self) -> Saved:
        return Saved(self._latest())

    def _ad_restore_at_checkpoint(self, checkpoint: Saved) -> Saved:
        return checkpoint
