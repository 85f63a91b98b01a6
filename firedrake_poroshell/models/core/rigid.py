"""Rigid motions at the nodes of a vector field."""

import numpy as np

from .model import Mode


def rigid_motions(field: str, positions: np.ndarray) -> list[Mode]:
    """The translations, then the rotations about the origin, in two or three dimensions."""
    translations = [np.tile(direction, (len(positions), 1)) for direction in np.eye(positions.shape[1])]
    if positions.shape[1] == 2:
        rotations = [positions[:, ::-1] * [-1, 1]]
    else:
        rotations = [np.cross(axis, positions) for axis in np.eye(3)]
    return [{field: values} for values in translations + rotations]
