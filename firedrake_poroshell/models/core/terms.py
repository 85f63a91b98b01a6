"""The containers in which a model states its terms, one for each kind. `residual` makes one equation of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import ufl
from firedrake.petsc import PETSc

from .data import Expr

Fields: TypeAlias = Mapping[str, Expr]
"""Trial functions, test functions or solutions, by field name."""
Linear: TypeAlias = dict[str, Expr]
"""A quantity that is linear in several fields, as each field's share of it."""


class Unprefixed(Mapping[str, Any]):
    """The fields whose names have a prefix, by the rest of their names."""

    def __init__(self, fields: Mapping[str, Any], prefix: str) -> None:
        self._fields, self._prefix = fields, prefix

    def __getitem__(self, name: str) -> Any:
        return self._fields[self._prefix + name]

    def __iter__(self) -> Iterator[str]:
        return (name.removeprefix(self._prefix) for name in self._fields if name.startswith(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def total(quantity: Linear) -> Expr:
    first, *others = quantity.values()
    return sum(others, first)


def combine(*terms: tuple[Expr, Linear]) -> Linear:
    """The sum of factor × quantity."""
    result: Linear = {}
    for factor, quantity in terms:
        for name, share in quantity.items():
            result[name] = result[name] + factor * share if name in result else factor * share
    return result


class DirectedBlocks(dict[tuple[str, str], ufl.Form]):
    """A bilinear form, as one UFL form for each (test field, trial field).

    Missing blocks are 0, so `blocks[a, b] += form` works.
    """

    def __missing__(self, key: tuple[str, str]) -> int:
        return 0


class Blocks(DirectedBlocks):
    """A symmetric one. A block off the diagonal stands for its transpose too."""

    def add_coupling(self, form: Callable[[Expr, Expr], ufl.Form], test: Linear, trial: Linear) -> None:
        """Add form(test, trial) and its transpose, for quantities that share no field."""
        for row, left in test.items():
            for column, right in trial.items():
                self[row, column] += form(left, right)

    def add_symmetric(self, form: Callable[[Expr, Expr], ufl.Form], test: Linear, trial: Linear) -> None:
        """Add a symmetric form of one quantity."""
        for row, left in test.items():
            for column, right in trial.items():
                if row <= column:
                    self[row, column] += form(left, right)


class Loads(dict[str, ufl.Form]):
    """A form that is linear in its test function, as one UFL form for each test field. Missing ones are 0."""

    def __missing__(self, key: str) -> int:
        return 0

    def add(self, form: Callable[[Expr], ufl.Form], test: Linear) -> None:
        for name, share in test.items():
            self[name] += form(share)


@dataclass(eq=False)
class Table:
    """A block of a symmetric kind that no form can state, because one of its fields lives on no mesh of the model.

    Attributes:
        kind: The name of the container that it would stand in.
        make: Gives the matrix from the values of the `factors`, in which it is linear.
        shape: Gives a key that changes when a moving mesh changes the matrix.
    """

    kind: str
    key: tuple[str, str]
    make: Callable[[np.ndarray], PETSc.Mat]
    factors: Sequence[Expr] = ()
    shape: Callable[[], object] | None = None


class Deformed(Protocol):
    """A deformation, on the owned cells."""

    @property
    def needs_flipping(self) -> bool:
        """Whether its rotations count from other frames than a state's do."""

    def largest_changes(self, displacement: np.ndarray) -> np.ndarray:
        """The strain and the rotation that a further displacement adds."""

    def rotation_with(self, displacement: np.ndarray, is_near: bool) -> np.ndarray:
        """The second field's values that go with another displacement: in a state, or an iterate that is near."""


class Energy(Protocol):
    """A stored energy that is a sum over cells, and nonlinear in the displacements and any pore pressure.

    Its gradient in the pressure is minus the fluid that the straining has taken up.

    Attributes:
        values: For each field, the places of each owned cell's unknowns among the local values.
        positions: Those of the displacement's owned nodes, before any deformation.
        revision: Counts the calls of `refresh`.
    """

    values: dict[str, np.ndarray]
    is_symmetric: bool
    revision: int
    positions: np.ndarray

    @property
    def data(self) -> list[Expr]:
        """When any of these changes, it needs a `refresh`."""

    def refresh(self) -> None: ...

    def shape_at(self, unknowns: np.ndarray, near: Any = None) -> Deformed:
        """The unknowns are by cell, and then by field. Rotations count from the frames of a shape that is `near`."""

    def at(self, unknowns: np.ndarray, near: Any = None) -> Any:
        """Something that has the `shape`, the `strain_energy`, and each cell's `forces()` and `tangent()`."""


def is_void(form: ufl.Form | Table | int) -> bool:
    """UFL drops a term with a literal zero factor, and its arguments with it."""
    return not (form.arguments() if isinstance(form, ufl.Form) else isinstance(form, Table))
