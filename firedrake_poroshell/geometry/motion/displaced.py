"""Integrals over a displaced mesh.

A kernel takes the coordinates as an argument. So within `displaced`, every form on a mesh is that of the present shape,
with the kernel that it has on the given one. The coordinates get their own bits back before any user's code runs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import firedrake as fd
import numpy as np

PLACEMENT = "_poroshell_placement"
"""An attribute of the mesh. A dictionary will not do: meshes on different communicators can compare equal."""


class _Placement(NamedTuple):
    given: np.ndarray
    displacement: np.ndarray
    key: int


def shape_key(mesh: fd.MeshGeometry) -> int | None:
    """A number that tells the mesh's shapes apart, the same on all ranks. It is None for the given shape."""
    placement = vars(mesh).get(PLACEMENT)
    return None if placement is None else int(placement.key)


def key_at(mesh: fd.MeshGeometry, nodes: np.ndarray) -> int:
    """A number that changes when any of some local nodes of the coordinates moves. Collective."""
    return int(mesh.comm.allreduce(hash(mesh.coordinates.dat.data_ro_with_halos[nodes].tobytes())))


def given_coordinates(mesh: fd.MeshGeometry) -> np.ndarray:
    """Those of the owned nodes, whether or not the mesh is displaced."""
    placement = vars(mesh).get(PLACEMENT)
    return np.asarray(mesh.coordinates.dat.data_ro if placement is None else placement.given)


def displace(mesh: fd.MeshGeometry, displacement: np.ndarray | None) -> None:
    """Take another displacement of the owned nodes, or none. It is only for use within `displaced`. Collective."""
    before = vars(mesh).get(PLACEMENT)
    if displacement is (None if before is None else before.displacement):
        return
    given = mesh.coordinates.dat.data_ro.copy() if before is None else before.given
    if displacement is None:
        mesh.coordinates.dat.data_wo[:] = given
        del vars(mesh)[PLACEMENT]
    else:
        mesh.coordinates.dat.data_wo[:] = given + displacement.reshape(given.shape)
        vars(mesh)[PLACEMENT] = _Placement(given, displacement, mesh.comm.allreduce(hash(displacement.tobytes())))
    # One rank alone may be the next to read the ghosts, and could not fetch them.
    _ = mesh.coordinates.dat.data_ro_with_halos


@contextmanager
def displaced(mesh: fd.MeshGeometry, displacement: np.ndarray | None) -> Iterator[None]:
    """A block in which the mesh has a displacement from its given shape, or with None has that shape. Collective."""
    before = vars(mesh).get(PLACEMENT)
    displace(mesh, displacement)
    try:
        yield
    finally:
        displace(mesh, None if before is None else before.displacement)
