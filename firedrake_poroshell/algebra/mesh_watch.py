"""Refuses to solve on coordinates that changed after the model, or the solver, took what it needed from them."""

from ..geometry.snapshots import Snapshot, origins_of
from ..models.core.model import Model
from ..warning_classes import ModelWarning, warn

ADVICE = "Scale or move a mesh first, and then make its surfaces, subdomains, models and solvers."


class MeshWatch:
    """Collective."""

    def __init__(self, model: Model) -> None:
        parts = list(model.walk())
        meshes = list(dict.fromkeys(part.mesh for part in parts))
        self._needed = [*(snapshot for part in parts for snapshot in part.snapshots), *map(Snapshot, meshes)]
        self._origins = [origin for mesh in meshes for origin in origins_of(mesh)]
        self.check()

    def check(self) -> None:
        if any(snapshot.has_moved() for snapshot in self._needed):
            raise ValueError(f"A mesh's coordinates changed after the model or its solver was made. {ADVICE}")
        if any(origin.has_moved() for origin in self._origins):
            self._origins = []
            warn(
                "A mesh's coordinates changed after a surface or subdomain was made from it. That part keeps the "
                f"shape that it had. {ADVICE}",
                ModelWarning,
            )
