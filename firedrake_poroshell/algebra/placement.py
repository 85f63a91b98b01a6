"""Puts a model's moving meshes, and the data that go with them, in some shape for the length of a block."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ..geometry.motion.displaced import displace, displaced
from ..models.core.descriptions import MESH_DISPLACEMENT, Shape
from ..models.core.model import Model

GIVEN = Shape({})


class Placement:
    """With a fixed domain it does nothing. Collective.

    Attributes:
        shape: The present one, on which loads and nonlinear terms are assembled.
        assembled: That of the linear terms' matrices. It is the same, unless a scheme makes up for the difference.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.shape, self.assembled = model, GIVEN, GIVEN
        self._blocks: list[Shape] = []

    @contextmanager
    def at(self, shape: Shape | None = None) -> Iterator[None]:
        """By default in the present shape."""
        shape = self.shape if shape is None else shape
        with ExitStack() as stack:
            for prefix, moving in self._model.moving.items():
                stack.enter_context(displaced(moving.mesh, shape.fields.get(prefix + MESH_DISPLACEMENT)))
            self._blocks.append(shape)
            try:
                self._take(shape)
                yield
            finally:
                self._blocks.pop()
                if self._blocks:
                    self._take(self._blocks[-1])

    def move(self, shape: Shape) -> None:
        """Make it the present one, also for the rest of the block that is open."""
        self.shape = shape
        if self._blocks:
            self._blocks[-1] = shape
            self._take(shape)

    def _take(self, shape: Shape) -> None:
        meshes = self._model.moving
        for prefix, moving in meshes.items():
            displace(moving.mesh, shape.fields.get(prefix + MESH_DISPLACEMENT))
        # Another solver may share the model.
        if any(moving.taken is not shape for moving in meshes.values()):
            self._model.gathered("take_shape", shape)
            for moving in meshes.values():
                moving.taken = shape
