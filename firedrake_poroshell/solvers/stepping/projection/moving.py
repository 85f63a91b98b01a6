"""The projection scheme on a moving domain, with the matrices and factors of an earlier shape, its anchor.

The mass and the convection are assembled on the present shape. The other terms' drift from the anchor acts on
extrapolated fields, which keeps the second order, and is stable while the drift is small. The anchor is part of the
time level, so a resumed run has the same one.
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ....algebra.blocks import Block, BlockMatrix, Vector, norm, only, weighted_sum
from ....algebra.element_matrices import ElementMatrices
from ....algebra.krylov.options import SolverOptions
from ....algebra.krylov.solver import Callbacks
from ....algebra.residual import Residual
from ....geometry.cell_shapes import area_of, volume_of
from ....geometry.motion.jacobians import determinants, inverse_transposes, tangents
from ....geometry.names import boundary_facets
from ....geometry.quadrature import cell_measure
from ....models.core.data import largest
from ....models.core.descriptions import MESH_DISPLACEMENT, VELOCITY, InterfaceBlocks, Shape
from ....parallel import anywhere
from ....preconditioners.core.arrays import multiply
from ..schemes import Outcome, TimeLevel
from .components import scalar_times
from .drift import Drift
from .fluid import refusal
from .scheme import Pass, Projection

DISTORTION, YIELDING = 0.3, 1.25
"""A new anchor is taken when a cell has deformed by the first since the last, or yields to a pressure by the second
times as much. The correction is unstable beyond 4/3."""
DRIFT = PETSc.Log.Event("ProjectionDrift")


class MovingProjection(Projection):
    def __init__(self, residual: Residual, options: SolverOptions) -> None:
        super().__init__(residual, options)
        nodes, moving = self._nodes, residual.model.moving[""]
        scalars, self._mesh, self._drift = nodes.scalars, moving.mesh, Drift(residual)
        product = nodes.inertia.density * fd.TrialFunction(scalars) * fd.TestFunction(scalars)
        self._mass, self._gain = ElementMatrices(product * cell_measure(self._mesh, 5)), Callbacks()
        self._gained = PETSc.Mat().createPython([(len(nodes.given.is_free), None)] * 2, self._gain, comm=nodes.comm)
        self._gained.setUp()
        interface = residual.model.blocks_of(InterfaceBlocks)
        self._on_wall, self._heaviness = [] if interface is None else [interface.multiplier], 0.0
        if moving.wall is not None:
            depth = volume_of(self._mesh) / area_of(self._mesh, boundary_facets(self._mesh, [moving.wall]))
            self._heaviness = largest(nodes.inertia.density, self._mesh) * depth**2
        self._anchor = Shape({})
        self._anchored_after: TimeLevel | None = None
        self._position = fd.Function(self._mesh.coordinates.function_space())

    def move(self, residual: Residual, shape: Shape, history: list[TimeLevel], step: float) -> None:
        placement, now = residual.placement, history[-1]
        saved = self._anchor.fields if self._anchored_after is now else now.anchor
        if saved and not self._is_anchor(saved):
            self._take_anchor(Shape(saved))
        if not saved or self._has_drifted(shape, step):
            self._take_anchor(Shape(shape.fields))
        if placement.assembled is not self._anchor:
            residual.move(self._anchor)
            residual.version += 1
        self._anchored_after = now
        # The stiffness of the following pressure only acts on the miss of the extrapolation, so the anchor's will do.
        placement.move(shape._replace(fields={**shape.fields, **only(dict(self._anchor.fields), self._on_wall)}))

    def _is_anchor(self, fields: Mapping[str, np.ndarray]) -> bool:
        own = self._anchor.fields
        return not anywhere(
            self._nodes.comm, any(not np.array_equal(own.get(name, ()), v) or not own for name, v in fields.items())
        )

    def _take_anchor(self, anchor: Shape) -> None:
        self._anchor = anchor
        with self.residual.placement.at(anchor):
            self._inverses = inverse_transposes(tangents(self._mesh.coordinates)).swapaxes(2, 3).copy()

    def _has_drifted(self, shape: Shape, step: float) -> bool:
        def most(values: np.ndarray) -> float:
            return float(self._nodes.comm.allreduce(np.abs(values).max(initial=0), op=MPI.MAX))

        anchor, change = self._anchor.fields, self._position.dat.data_wo
        change[:] = (shape.fields[MESH_DISPLACEMENT] - anchor[MESH_DISPLACEMENT]).reshape(change.shape)
        gradients = self._inverses @ tangents(self._position)
        sizes = np.sqrt((gradients**2).sum(axis=(2, 3)))
        if most(sizes) > DISTORTION:
            return True
        maps = np.eye(gradients.shape[3]) + gradients[sizes > 0.1]
        if most(determinants(maps) / np.linalg.eigvalsh(maps @ maps.swapaxes(1, 2))[:, 0]) > YIELDING:
            return True
        # A stiff term whose drift is extrapolated may grow by a third, or shrink by most of itself. Beside the added
        # mass, the stiffness of a small pressure counts for nothing.
        return any(
            most(shape.fields[name] - 0.8 * anchor[name]) > most(anchor[name]) / 2 + 2 * self._heaviness / step**2
            for name in self._on_wall
        )

    def advance(self, history: list[TimeLevel], step: float) -> Outcome:
        self._history = history
        outcome = super().advance(history, step)
        outcome.anchor = dict(self._anchor.fields)
        outcome.reactions = weighted_sum(
            (1, outcome.reactions),
            (1, only(self._forces[0], [VELOCITY])),
            (1, only(self._forces[1], self.residual.model.displacements)),
        )
        return outcome

    def _set_up(self, step: float, origin: Vector) -> None:
        residual = self.residual
        if self._version == residual.version:
            super()._set_up(step, origin)
        else:
            residual.added_inertia = BlockMatrix()
            with residual.placement.at(self._anchor):
                super()._set_up(step, origin)
                self._take_mass()
        with DRIFT:
            self._mass.refresh()
            self._drift.refresh()
            self.linear.null.pressures.weigh()
        residual.added_inertia = BlockMatrix([Block(VELOCITY, VELOCITY, 1.0, self._gained)])

    def _take_mass(self) -> None:
        """From here on, the velocity's blocks have the mass of the present shape."""
        assembled, present, dimension = self._blocks.mass, self._mass.value, self._nodes.dimension
        self._mass.refresh()
        probe = np.ones(assembled.local_size[0])
        size, comm = multiply(assembled, probe), self._nodes.comm
        if norm(comm, multiply(present, probe) - size) > 1e-9 * norm(comm, size):
            raise refusal("takes no inertia but the fluid's own on a moving domain")
        now, before = (partial(scalar_times, matrix, dimension=dimension) for matrix in (present, assembled))
        self._blocks.mass, self._gain.times = present, lambda velocity: now(velocity) - before(velocity)

    def _begin(self, loads: list[Vector], operator: BlockMatrix, prescribed: Vector, ahead: float) -> None:
        model, self._trend = self.residual.model, Vector()
        if self.linear.null.pressures.count:
            loads = [*loads, self._less_drift({}, prescribed)]
        super()._begin(loads, operator, prescribed, ahead)
        if ahead:
            others = [name for name in model.balanced if name not in (VELOCITY, *model.displacements)]
            now, before = (only(level.values, others) for level in self._history[:-3:-1])
            self._trend = weighted_sum((ahead, now), (-ahead, before))

    def _less_drift(self, load: Vector, w: Vector, rows: Collection[str] | None = None) -> Vector:
        with DRIFT:
            self._forces = self._drift.forces(self._rule.point(weighted_sum((1, w), (1, self._trend))), rows)
        return weighted_sum((1, load), *((-1, forces) for forces in self._forces))

    def _pass(self, *arguments: Any) -> Pass:
        result = super()._pass(*arguments)
        # A further pass starts from the new pressures.
        self._trend = {}
        return result
