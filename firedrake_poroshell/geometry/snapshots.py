"""Notices when a mesh's coordinates change after something was made from them."""

import firedrake as fd
import numpy as np

from ..parallel import anywhere
from .motion.displaced import given_coordinates


class Snapshot:
    """A mesh's coordinates as they are now."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self._values = mesh, given_coordinates(mesh).copy()

    def has_moved(self) -> bool:
        """Whether they have changed on any rank. Collective."""
        return anywhere(self.mesh.comm, not np.array_equal(given_coordinates(self.mesh), self._values))


ORIGINS = "_poroshell_origins"
"""An attribute of the mesh. A dictionary will not do: meshes on different communicators can compare equal."""
SHAPERS = "_poroshell_shapers"
"""Another: the Constants and Functions in the chart that made the mesh."""


def note_origin(mesh: fd.MeshGeometry, source: fd.MeshGeometry) -> None:
    """Record that a mesh copied its shape from another."""
    vars(mesh)[ORIGINS] = [Snapshot(source), *origins_of(source)]


def origins_of(mesh: fd.MeshGeometry) -> list[Snapshot]:
    return list(vars(mesh).get(ORIGINS, []))
