"""The velocity of fully developed flow through a section of any shape."""

import math
from collections.abc import Sequence
from functools import partial

import firedrake as fd
import numpy as np

from ...compiler import compiling
from ...geometry.entities import closure, nodes_on
from ...geometry.motion.displaced import key_at
from ...geometry.names import Where, boundary_facets, facet_ids, facet_nodes
from ...parallel import anywhere
from ..core.boundary_data import BoundaryProblem
from ..core.data import Expr, Watch, uniform_value, with_values
from ..core.flow_conditions import FlowRate
from ..core.model import Model
from ..core.tractions import pressure_traction, require_outside
from .inlet_caps import Cap, separate_nodes, slant

SLANT = 20
"""Degrees. A jet that is further off its duct's axis changes the shear on the wall by over a tenth."""


class DevelopedInflow:
    """The speed s solves ρ ∂ₜs − div(μ ∇s) = G on the section, with the gradient G that gives the flow asked for.

    Separate caps share G, as parallel ducts do. Its only memory is the fluid's own velocity on the section, which a
    checkpoint already holds. These are `Prescribed` values.

    Args:
        mirrors: The planes of symmetry, where the rim does not hold the speed.
        diffusivity: μ/ρ, or None for the steady profile.
        mesh_velocity: That of a moving mesh. The flow is then relative to the caps, in their present shape.
    """

    @compiling()
    def __init__(
        self,
        fluid: Model,
        condition: FlowRate,
        inflow: Expr,
        mirrors: Sequence[Where],
        diffusivity: Expr,
        mesh_velocity: fd.Function | None = None,
    ) -> None:
        mesh, comm, where = fluid.mesh, fluid.comm, condition.where
        require_outside(mesh, where)
        self.inflow, self._comm, self._velocity = inflow, comm, fd.Function(fluid.spaces["velocity"])
        self._condition, self._space = condition, (space := fd.FunctionSpace(mesh, "CG", 2))
        ds, n = fd.ds(facet_ids(mesh, where), domain=mesh, degree=5), fd.FacetNormal(mesh)
        u, v, direction = fd.TrialFunction(space), fd.TestFunction(space), _unit_direction(condition, len(n))
        # The basis functions sum to 1, so these two vectors give every integral over the section.
        suction = pressure_traction(fd.Constant(-1), mesh)  # The normal, in the kernel of any `Pressure`.
        self._sizes = v * ds, fd.dot(suction, fluid.test["velocity"]) * ds
        self._walls = boundary_facets(mesh, ["on_boundary"]) & ~boundary_facets(mesh, [where, *mirrors])
        self._nodes, self._direction = _nodes_off(space, where, self._walls), direction
        self.caps = self._measured(separate_nodes(space, boundary_facets(mesh, [where])))
        self._mesh_velocity, self._shape = mesh_velocity, None
        if mesh_velocity is not None:
            corners = facet_nodes(mesh.coordinates.function_space(), where)
            self._shape = Watch([], comm, shape=partial(key_at, mesh, corners))

        if direction is None:
            self._form = fd.dot((fd.Identity(len(n)) - fd.outer(n, n)) * fd.grad(u), fd.grad(v)) * ds
        else:
            # The gradient of a speed that does not vary along the duct.
            across = fd.Identity(len(n)) - fd.outer(n, axis := fd.Constant(direction)) / fd.dot(n, axis)
            self._form = fd.dot(across * fd.grad(u), across * fd.grad(v)) * ds
        self._pushing, self._momentum = v * ds, None
        self._rate, self._earlier = fd.Constant(0.0), fd.Function(space)
        if diffusivity is not None:
            self._form += self._rate / diffusivity * u * v * ds
            self._momentum = self._rate / diffusivity * self._earlier * v * ds
        has_rim = [anywhere(comm, not np.isin(cap.nodes, self._nodes).all()) for cap in self.caps]
        self._is_held = condition.profile != "plug" and all(has_rim)
        # The rest of a moving mesh does not matter to the caps.
        self._watch = Watch([integral.integrand() for integral in self._form.integrals()], comm)
        self._refresh()

    def _measured(self, pieces: Sequence[np.ndarray]) -> list[Cap]:
        """Find the direction and the flow that go with a unit speed at each node."""
        comm, where, direction = self._comm, self._condition.where, self._direction
        areas, area_vectors = (fd.assemble(form).dat.data_ro for form in self._sizes)
        self._inward, caps = 0 * area_vectors, []
        for nodes in pieces:
            owned = nodes[nodes < len(areas)]
            area, normal = comm.allreduce(areas[owned].sum()), comm.allreduce(area_vectors[owned].sum(axis=0))
            if np.linalg.norm(normal) < 0.5 * area or not anywhere(comm, np.isin(nodes, self._nodes).any()):
                raise ValueError(f"FlowRate({where!r}) needs nearly flat sections, each more than one facet across.")
            caps.append(Cap(nodes, normal := normal / np.linalg.norm(normal)))
            if direction is not None and direction @ normal > -0.1:
                raise ValueError(f"The direction of FlowRate({where!r}) must point into the fluid, as {-normal} does.")
            self._inward[owned] = -normal if direction is None else direction
        self._flows = -(area_vectors * self._inward).sum(axis=1)
        return caps

    def _refresh(self) -> None:
        has_moved = self._shape is not None and self._shape.changed()
        if self._shape is not None and has_moved:
            self._measured([cap.nodes for cap in self.caps])
            self._shape.settle()
        if not self._is_held:
            self._pushed = np.isin(np.arange(len(self._flows)), self._nodes).astype(float)
        elif self._watch.changed() or has_moved:
            self._problem = BoundaryProblem(self._form, self._nodes)
            self._pushed = self._problem.solve(self._pushing).dat.data_ro.copy()
            self._watch.settle()

    def begin_step(self, earlier: np.ndarray | None, step: float) -> None:
        self._rate.assign(1 / step)
        self._refresh()
        speeds = 0 if earlier is None else (earlier.reshape(self._inward.shape) * self._inward).sum(axis=1)
        self._earlier.dat.data_wo[:] = speeds

    def __call__(self) -> fd.Function:
        self._refresh()
        speed = np.zeros_like(self._pushed)
        if self._momentum is not None and self._is_held:
            speed = self._problem.solve(self._momentum).dat.data_ro
        coasting, pushed = self._comm.allreduce(np.array([speed, self._pushed]) @ self._flows)
        speed = speed + (uniform_value(self.inflow) - coasting) / pushed * self._pushed
        self._velocity.dat.data_wo[:] = speed[:, None] * self._inward
        if self._mesh_velocity is not None:
            self._velocity.dat.data[:] += self._mesh_velocity.dat.data_ro
        return self._velocity

    def work(self, weights: np.ndarray) -> list[Expr]:
        pulls = (weights.reshape(self._inward.shape) * self._inward).sum(axis=1)
        speed = with_values(self._space, (self().dat.data_ro * self._inward).sum(axis=1))
        per_inflow = self._comm.allreduce(pulls @ self._pushed) / self._comm.allreduce(self._flows @ self._pushed)
        works = [fd.Constant(per_inflow) * self.inflow]
        if self._momentum is not None and self._is_held:
            dual = self._problem.solve(pulls - per_inflow * self._flows).copy(deepcopy=True)
            works.append(fd.action(self._momentum - fd.action(self._form, speed), dual))
        return works

    def remembered(self, weights: np.ndarray) -> np.ndarray | None:
        """The gradient of weights · values in the earlier velocity."""
        if self._momentum is None or not self._is_held:
            return None
        self._refresh()
        pulls = (weights.reshape(self._inward.shape) * self._inward).sum(axis=1)
        per_inflow = self._comm.allreduce(pulls @ self._pushed) / self._comm.allreduce(self._flows @ self._pushed)
        earlier = self._earlier.dat.data_ro.copy()
        # The momentum is a symmetric form's action, so it is its own transpose.
        self._earlier.dat.data_wo[:] = self._problem.solve(pulls - per_inflow * self._flows).dat.data_ro
        speeds = fd.assemble(self._momentum).dat.data_ro
        self._earlier.dat.data_wo[:] = earlier
        return np.asarray(speeds[:, None] * self._inward).ravel()

    @property
    def expression(self) -> Expr:
        """The steady profile, in UFL."""
        self.begin_step(None, math.inf)
        self._refresh()
        shape = self._pushed[:, None] * self._inward / self._comm.allreduce(self._pushed @ self._flows)
        return self.inflow * with_values(self._velocity.function_space(), shape)

    def check_model(self) -> list[str]:
        if self._condition.direction is not None:
            return []
        if (angle := max(slant(self._space, cap, self._walls) for cap in self.caps)) < SLANT:
            return []
        return [
            f"The inlet {self._condition.where!r} cuts its duct at {angle:.0f}°, so its inflow is aimed at the wall. "
            "Give FlowRate the duct's direction=, or cut the vessel squarely."
        ]


def _unit_direction(condition: FlowRate, dimension: int) -> np.ndarray | None:
    if condition.direction is None:
        return None
    direction = np.asarray([] if isinstance(condition.direction, str) else condition.direction, dtype=float)
    if direction.shape != (dimension,) or not 0 < np.linalg.norm(direction) < math.inf:
        raise ValueError(f"direction must be {dimension} finite numbers, not all zero, but is {condition.direction!r}.")
    return np.asarray(direction / np.linalg.norm(direction))


def _nodes_off(space: fd.FunctionSpace, where: Where, walls: np.ndarray) -> np.ndarray:
    """The nodes on part of the boundary that some other facets do not share."""
    mesh = space.mesh()
    rim = nodes_on(space, closure(mesh, walls, mesh.topological_dimension - 1))
    return np.setdiff1d(facet_nodes(space, where), rim)
