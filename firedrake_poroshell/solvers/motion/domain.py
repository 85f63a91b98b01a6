"""Finds the shape of a moving domain on which a solve gives that same shape again."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from firedrake.exceptions import ConvergenceError
from mpi4py import MPI

from ...algebra.blocks import Vector, only, zeros
from ...algebra.krylov.options import SolverOptions
from ...algebra.residual import Residual
from ...geometry.cell_shapes import area_of, volume_of
from ...geometry.interpolation import resampled
from ...geometry.names import boundary_facets
from ...models.core.data import with_values
from ...models.core.descriptions import MESH_DISPLACEMENT, MESH_VELOCITY, Shape
from .extension import MeshExtension, TangledMesh

PREFIX = "mesh_"
STEADY = 1e-9
"""The share of the fluid's depth by which the wall of a steady state may miss its domain."""
ROUNDING = 1e-6
"""A miss below this that no longer falls is the error of the solves."""
MOST_SOLVES, MOST_RETREATS, MIXED = 60, 8, 8
ADVICE = "The wall may have closed the gap there, or the mesh is too coarse for the motion."


class MovingDomain:
    """It takes the options that start with `mesh_`, so make it before the other solvers. Collective."""

    def __init__(self, residual: Residual, options: SolverOptions) -> None:
        self._residual, model = residual, residual.model
        if model.unilateral:
            raise ValueError("A moving domain takes no obstacles, since a gap that closes would leave no fluid's mesh.")
        own = options.take(PREFIX)
        self._extensions = {prefix: MeshExtension(moving, own) for prefix, moving in model.moving.items()}
        self.wall = next(iter(model.displacements), None)
        self.depth = min(
            (
                volume_of(moving.mesh) / area_of(moving.mesh, boundary_facets(moving.mesh, [moving.wall]))
                for moving in model.moving.values()
                if moving.wall is not None
            ),
            default=math.inf,
        )

    def shape_of(self, values: Vector) -> Shape:
        """That on which a result was found, as nearly as the result tells."""
        model = self._residual.model
        return Shape(only(values, model.kinematic) | dict(model.gathered("wall_shape", values)))

    def shape_for(self, values: Vector, earlier: Sequence[Vector] = (), weights: Sequence[float] = ()) -> Shape:
        """For the wall in some values, and the present `motion`. Their own meshes only serve as a start."""
        model, fields = self._residual.model, dict(self._residual.model.gathered("wall_shape", values))
        for prefix, extension in self._extensions.items():
            name, velocity = prefix + MESH_DISPLACEMENT, prefix + MESH_VELOCITY
            fields[name] = extension.extend(extension.boundary(fields.get(self.wall or "")), values[name])
            path = [fields[name], *(level[name] for level in earlier)]
            rate = sum((w * (a - b) for w, a, b in zip(weights, path, path[1:], strict=False)), 0 * fields[name])
            fields[velocity] = resampled(
                with_values(model.spaces[name], rate), model.spaces[velocity]
            ).dat.data_ro.ravel()
        return Shape(fields, earlier, weights)

    def settle(
        self,
        solve: Callable[[Shape], Vector],
        last: Vector,
        guess: Vector,
        tolerances: tuple[float, float] = (STEADY, STEADY),
        earlier: Sequence[Vector] = (),
        weights: Sequence[float] = (),
    ) -> Vector:
        """The result of the last solve, with the fields of its meshes. The repeats have Anderson's acceleration.

        Args:
            last: Values whose meshes are sound.
            guess: The wall's first displacement.
            tolerances: On the miss of the first solve, and of any later one, beside the depth of the fluid.
        """
        model, wall, retreats, misses = self._residual.model, self.wall, 0, list[float]()
        sound = zeros(model.spaces) | last
        tried, pairs = sound | guess, deque[tuple[np.ndarray, np.ndarray]](maxlen=MIXED)
        while len(misses) < MOST_SOLVES:
            try:
                shape = self.shape_for(tried, earlier, weights)
            except TangledMesh:
                if wall is None or (retreats := retreats + 1) > MOST_RETREATS:
                    raise
                # A guess may overshoot a shape that is sound.
                tried[wall] = (tried[wall] + sound[wall]) / 2
                continue
            values = solve(shape) | only(shape.fields, model.kinematic)
            if wall is None:
                return values
            pairs.append((values[wall], values[wall] - tried[wall]))
            misses.append(miss := self._miss(pairs[-1][1]))
            if miss <= tolerances[len(misses) > 1] or (len(misses) > 2 and misses[-3] / 2 < miss < ROUNDING):
                return values
            sound = sound | values | {wall: tried[wall]}
            tried = sound | {wall: self._mixed(pairs)}
        raise ConvergenceError(
            f"The wall and the fluid's domain still differ by {misses[-1]:.2g} of the fluid's depth after "
            f"{len(misses)} solves. Take shorter time steps, or a smaller load. A steady state may not exist."
        )

    def _miss(self, difference: np.ndarray) -> float:
        """A gap that has narrowed feels a miss the more."""
        least = min(1.0, *(extension.least for extension in self._extensions.values()))
        largest = self._residual.model.comm.allreduce(np.abs(difference).max(initial=0), op=MPI.MAX)
        return float(largest / (self.depth * least))

    def _mixed(self, pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The mean of some results that leaves the least miss."""
        results, misses = (np.array(part) for part in zip(*pairs, strict=True))
        changes, comm = misses[:-1] - misses[-1], self._residual.model.comm
        gram, overlaps = (comm.allreduce(changes @ other) for other in (changes.T, misses[-1]))
        sizes = np.sqrt(np.diag(gram)) + np.finfo(float).tiny ** 0.25
        shares = np.linalg.lstsq(gram / np.outer(sizes, sizes), -overlaps / sizes, rcond=1e-12)[0] / sizes
        return np.asarray(results[-1] + shares @ (results[:-1] - results[-1]))

    def steady(self, solve: Callable[[], Vector], last: Vector) -> Vector:
        """The same for a solve that takes no time. It leaves the residual in the final shape."""

        def solve_on(shape: Shape) -> Vector:
            self._residual.move(shape)
            return solve()

        try:
            return self.settle(solve_on, last, {})
        except TangledMesh as error:
            raise TangledMesh(f"{error}. {ADVICE}") from None
