"""What a fluid adds when its mesh moves: the mesh's fields, and the velocity of its walls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ...compiler import compiling
from ...geometry.entities import is_periodic, nothing
from ...geometry.interpolation import resampled
from ...geometry.names import Where, facet_ids, facet_nodes
from ...internals import assembler_of
from ..core.data import Expr, with_values
from ..core.descriptions import MESH_DISPLACEMENT, MESH_VELOCITY, Shape
from ..core.model import Model
from ..core.supports import Symmetry, plane_frame

FOLLOWS_WALL = object()
"""The `motion` of a fluid that has none of its own, but whose wall moves it."""
GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class Sweep:
    """The volume that a surface sweeps in a step, beyond what its present area vector and velocity account for.

    With this added, a scheme's difference of the volumes is exact: it obeys the geometric conservation law.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        self._lags, self._weights = [fd.Function(space) for _ in range(2)], fd.Constant((0.0, 0.0))

    def excess(self, area: Callable[[Expr], Expr]) -> Expr:
        """As a rate. `area` gives the area vector of the present surface under a further displacement."""
        ends = [0 * self._lags[0], *self._lags]
        total = 0
        for i, (end, start) in enumerate(zip(ends, self._lags, strict=False)):
            # The area is quadratic along the way, so two points give its mean.
            mean = sum(area((1 - share) * start + share * end) for share in GAUSS) / 2
            total += self._weights[i] * fd.dot(mean - area(ends[0]), end - start)
        return total

    def take(self, shape: Shape, name: str) -> None:
        self._weights.assign(np.pad(np.array(shape.weights, float), (0, 2 - len(shape.weights))))
        for lag, earlier in zip(self._lags, shape.earlier, strict=False):
            lag.dat.data_wo[:] = (earlier[name] - shape.fields[name]).reshape(lag.dat.data_ro.shape)


@dataclass(eq=False)
class MovingMesh:
    """A `MeshMotion`. Facets that are neither on the wall, nor mirrors, nor loose take the `given` displacement."""

    mesh: fd.MeshGeometry
    given: Expr | None
    mirrors: list[tuple[Where, np.ndarray]]
    velocity: fd.Function
    wall: Where | None = None
    on_wall: Callable[[np.ndarray], np.ndarray] | None = None
    loose: np.ndarray = field(init=False)
    joints: list[Where] = field(default_factory=list)
    taken: Shape | None = None

    def __post_init__(self) -> None:
        self.loose = nothing(self.mesh)


def add_moving_mesh(fluid: Model, motion: object, conditions: Sequence[object]) -> MovingMesh:
    mesh, element = fluid.mesh, fluid.mesh.ufl_coordinate_element()
    if is_periodic(mesh) or element.degree() > 2:
        raise ValueError("A moving domain needs a mesh of first or second order that is not periodic.")
    given = None if motion is FOLLOWS_WALL else fluid.datum("motion", motion, (mesh.geometric_dimension,))
    fluid.add_field(MESH_DISPLACEMENT, mesh.coordinates.function_space())
    fluid.add_field(MESH_VELOCITY, fluid.spaces["velocity"])
    fluid.rely_on_shape(mesh)
    fluid.settings["moving"] = True
    mirrors = [(c.where, plane_frame(c, mesh.geometric_dimension)[0]) for c in conditions if isinstance(c, Symmetry)]
    fluid.moving[""] = moving = MovingMesh(mesh, given, mirrors, fd.Function(fluid.spaces["velocity"]))
    return moving


class WallVelocity:
    """`Prescribed` values: the mesh's velocity, with a small normal part that makes its flux the volume swept."""

    def __init__(self, moving: MovingMesh, where: Where) -> None:
        mesh, self._velocity = moving.mesh, moving.velocity
        self.sweep, self._vectors = Sweep(mesh.coordinates.function_space()), fd.VectorFunctionSpace(mesh, "CG", 1)
        n, ds = fd.FacetNormal(mesh), fd.ds(facet_ids(mesh, where), domain=mesh, degree=5)

        def area(lag: Expr) -> Expr:
            return n if lag == 0 * n else fd.cofac(fd.Identity(len(n)) + fd.grad(lag)) * n

        forms = self.sweep.excess(area) * fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1))
        self._assemblers = [assembler_of(f * ds) for f in (forms, fd.dot(n, fd.TestFunction(self._vectors)))]
        self._mirrors = [(facet_nodes(self._vectors, at), normal) for at, normal in moving.mirrors]

    @compiling()
    def __call__(self) -> fd.Function:
        excess, areas = (np.array(assembler.assemble().dat.data_ro) for assembler in self._assemblers)
        for nodes, normal in self._mirrors:
            owned = nodes[nodes < len(areas)]
            areas[owned] -= np.outer(areas[owned] @ normal, normal)
        squares = (areas**2).sum(axis=1)
        normal_part = areas * np.divide(excess, squares, out=0 * excess, where=squares > 0)[:, None]
        velocity = resampled(with_values(self._vectors, normal_part), self._velocity.function_space())
        velocity.dat.data[:] += self._velocity.dat.data_ro
        return velocity

    def work(self, weights: np.ndarray) -> list[Expr]:
        raise NotImplementedError("There is no gradient through a moving domain.")
