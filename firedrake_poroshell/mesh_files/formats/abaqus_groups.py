"""The elements and faces that Abaqus's sets and surfaces stand for, and their names outside their own scopes."""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..contents import Block, MeshFileError, Names
from ..facet_files import among, outer_sides, sides_of

SIDE_ORDERS = {"tetra": (3, 0, 1, 2), "tetra10": (3, 0, 1, 2), "wedge": (3, 4, 0, 1, 2), "pyramid": (4, 0, 1, 2, 3)}
"""The places of Abaqus's faces S1, S2 and so on in `sides_of`."""


class Name(NamedTuple):
    """A name as it is spelt, with the instance and the part that define it. Both are blank in the assembly."""

    own: str
    instance: str
    part: str


class Combination(NamedTuple):
    operation: str
    keys: list[str]


Surface = list[tuple[np.ndarray, str] | Combination]
"""Each entry is the labels of some elements and a side of theirs, or is made of earlier surfaces."""


def plain_names(groups: Names, claims: list[tuple[int, str]], names: dict[str, Name]) -> tuple[Names, list[str]]:
    """Names in place of keys, and what to warn of. `claims` are the dimensions and keys of sets that may be empty.

    A name that several scopes define is "INSTANCE.NAME" in each instance. Alone it means the assembly's set, or else
    those of all the instances if they are of one part.
    """
    rivals = defaultdict[tuple[int, str], set[Name]](set)
    for dimension, key in [*((dimension, key) for dimension, _, key in groups), *claims]:
        rivals[dimension, names[key].own.upper()].add(names[key])
    plain, remarks = [], []
    for dimension, group, key in groups:
        name = names[key]
        others = rivals[dimension, name.own.upper()]
        if not name.instance or len({other.part for other in others}) == 1:
            plain.append((dimension, group, name.own))
        elif all(other.instance for other in others):
            choices = ", ".join(sorted(repr(f"{other.instance}.{other.own}") for other in others))
            remarks.append(f"the name {name.own!r} is ambiguous, since several parts define it. Use {choices}.")
        if name.instance and len(others) > 1:
            plain.append((dimension, group, f"{name.instance}.{name.own}"))
    return plain, list(dict.fromkeys(remarks))


class ElementFinder:
    """Finds elements by their labels. Labels of elements that were left out are passed over.

    Args:
        elements: The labels and the elements of each card.
        is_continuum: For each card, whether its elements fill space or the plane.
        charge: Called with the bytes of each result. It raises once their sum passes the limit on expansion.
    """

    def __init__(
        self, elements: list[tuple[np.ndarray, Block]], is_continuum: list[bool], charge: Callable[[float], None]
    ) -> None:
        labels, self._blocks = np.concatenate([own for own, _ in elements]), [block for _, block in elements]
        self._order, self._is_continuum, self._charge = np.argsort(labels), is_continuum, charge
        self._labels, self._starts = labels[self._order], np.cumsum([0, *(len(own) for own, _ in elements)])
        self._outside: dict[int, list[Block]] = {}

    def elements(self, labels: np.ndarray) -> list[Block]:
        return self._charged([block for _, block in self._by_card(labels)])

    def surfaces(self, surfaces: dict[str, Surface]) -> dict[str, list[Block]]:
        found = defaultdict[str, list[Block]](list)
        for key, entries in surfaces.items():
            # A surface may list its faces one to a line, and each search costs as much as a long one.
            by_side = defaultdict(list)
            for entry in entries:
                if isinstance(entry, Combination):
                    found[key] += self._charged(self._combined(entry, found))
                else:
                    by_side[entry[1]].append(entry[0])
            for side, labels in by_side.items():
                found[key] += self._charged(self._faces(np.concatenate(labels), side))
        return found

    def _charged(self, blocks: list[Block]) -> list[Block]:
        self._charge(sum(block.nodes.nbytes + 100 for block in blocks))
        return blocks

    def _combined(self, combination: Combination, found: dict[str, list[Block]]) -> list[Block]:
        blocks = list(found[combination.keys[0]])
        for other in (self._charged(found[key]) for key in combination.keys[1:]):
            is_difference = combination.operation == "DIFFERENCE"
            blocks = blocks + other if combination.operation == "UNION" else among(blocks, other, invert=is_difference)
        return blocks

    def _by_card(self, labels: np.ndarray) -> list[tuple[int, Block]]:
        rows = np.searchsorted(self._labels, labels)
        rows, labels = rows[rows < len(self._labels)], labels[rows < len(self._labels)]
        places = np.unique(self._order[rows[self._labels[rows] == labels]])
        cards = np.searchsorted(self._starts, places, side="right") - 1
        rows = places - self._starts[cards]
        return [(card, self._blocks[card].subset(rows[cards == card])) for card in np.unique(cards).tolist()]

    def _faces(self, labels: np.ndarray, side: str) -> list[Block]:
        """With no side, a shell stands for itself, and a continuum for its faces on the boundary."""
        found = []
        for card, block in self._by_card(labels):
            sides = sides_of(block)
            if sides and (side == "EDGE" or (not side and self._is_continuum[card])):
                found += among([block.sides(corners) for corners in sides], self._boundary(block.dimension))
            elif side in ("", "SPOS", "SNEG"):
                found.append(block)
            elif re.fullmatch(r"[SE][1-5]", side) and int(side[1]) <= len(sides):
                found.append(block.sides(sides[SIDE_ORDERS.get(block.shape, range(4))[int(side[1]) - 1]]))
            else:
                raise MeshFileError(f"a surface has the side {side[:40]!r}, which a {block.shape} does not.")
        return found

    def _boundary(self, dimension: int) -> list[Block]:
        if dimension not in self._outside:
            self._outside[dimension] = outer_sides([block for block in self._blocks if block.dimension == dimension])
        return self._outside[dimension]
