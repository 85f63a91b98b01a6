"""Modes of a body that is in several pieces, each of which can move or fill by itself."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np

from ...geometry.orientation import pieces
from ...internals import local_cell_nodes
from .model import Mode


def on_each_piece(modes: list[Mode], spaces: Mapping[str, fd.FunctionSpace], by_sheet: bool = False) -> list[Mode]:
    """Every mode on every connected piece of its fields' mesh, with zero on the other pieces.

    With `by_sheet`, junctions part the pieces too.
    """
    labels, count = pieces(spaces[next(iter(modes[0]))].mesh(), by_sheet)
    if count == 1:
        return modes
    label_of_cell = labels.dat.data_ro_with_halos[local_cell_nodes(labels)[:, 0]]

    def within(piece: int, name: str, values: np.ndarray) -> np.ndarray:
        nodes = local_cell_nodes(spaces[name])[label_of_cell == piece]
        return (values.T * np.isin(np.arange(len(values)), nodes)).T

    return [
        {name: within(piece, name, values) for name, values in mode.items()} for piece in range(count) for mode in modes
    ]
