"""The velocity of fully developed flow through a section of any shape."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ...compiler import compiling
from ...geometry.entities import closure, nodes_on
from ...geometry.names import Where, boundary_facets, facet_ids, facet_nodes
from ...parallel import anywhere
from ..core.boundary_data import BoundaryProblem
from ..core.data import Expr, Watch, uniform_value
from ..core.model import Model
from ..core.tractions import pressure_traction, require_outside


class DevelopedInflow:
    """The speed s solves ρ ∂ₜs − div(μ ∇s) = G on the section, with the gradient G that gives the flow asked for.

    Its only memory is the fluid's own velocity on the section, which a checkpoint already holds.

    Args:
        mirrors: The planes of symmetry, where the rim does not hold the speed.
        diffusivity: μ/ρ, or None for the steady profile.
    """

    @compiling()
    def __init__(self, fluid: Model, where: Where, inflow: Expr, mirrors: Sequence[Where], diffusivity: Expr) -> None:
        mesh, comm = fluid.mesh, fluid.comm
        require_outside(mesh, where)
        self.inflow, self._comm, self._velocity = inflow, comm, fd.Function(fluid.spaces["velocity"])
        space, n = fd.FunctionSpace(mesh, "CG", 2), fd.FacetNormal(mesh)
        ds = fd.ds(facet_ids(mesh, where), domain=mesh, degree=5)
        u, v, along = fd.TrialFunction(space), fd.TestFunction(space), fd.Identity(len(n)) - fd.outer(n, n)
        # The basis functions sum to 1, so these two vectors give every integral over the section.
        areas = fd.assemble(v * ds).dat.data_ro
        suction = pressure_traction(fd.Constant(-1), mesh)  # The normal, in the kernel of any `Pressure`.
        area_vectors = fd.assemble(fd.dot(suction, fluid.test["velocity"]) * ds).dat.data_ro
        area, direction = comm.allreduce(areas.sum()), comm.allreduce(area_vectors.sum(axis=0))
        self._nodes = _nodes_off_rim(space, where, mirrors)
        if np.linalg.norm(direction) < 0.5 * area or not anywhere(comm, self._nodes.size):
            raise ValueError(f"FlowRate({where!r}) needs one nearly flat section, more than one facet across.")
        self._inward = -direction / np.linalg.norm(direction)
        self._flows = -area_vectors @ self._inward

        self._form, self._pushing, self._momentum = fd.dot(along * fd.grad(u), fd.grad(v)) * ds, v * ds, None
        self._rate, self._earlier = fd.Constant(0.0), fd.Function(space)
        if diffusivity is not None:
            self._form += self._rate / diffusivity * u * v * ds
            self._momentum = self._rate / diffusivity * self._earlier * v * ds
        self._is_held = anywhere(comm, len(self._nodes) < len(facet_nodes(space, where)))
        self._watch = Watch([self._form], comm)
        self._refresh()

    def _refresh(self) -> None:
        if not self._is_held:
            self._pushed = np.isin(np.arange(len(self._flows)), self._nodes).astype(float)
        elif self._watch.changed():
            self._problem = BoundaryProblem(self._form, self._nodes)
            self._pushed = self._problem.solve(self._pushing).dat.data_ro.copy()
            self._watch.settle()

    def begin_step(self, earlier: np.ndarray | None, step: float) -> None:
        self._rate.assign(1 / step)
        self._earlier.dat.data_wo[:] = 0 if earlier is None else earlier.reshape(-1, len(self._inward)) @ self._inward

    def velocity(self) -> fd.Function:
        """A `Constraint.value`."""
        self._refresh()
        speed = np.zeros_like(self._pushed)
        if self._momentum is not None and self._is_held:
            speed = self._problem.solve(self._momentum).dat.data_ro
        coasting, pushed = self._comm.allreduce(np.array([speed, self._pushed]) @ self._flows)
        speed = speed + (uniform_value(self.inflow) - coasting) / pushed * self._pushed
        self._velocity.dat.data_wo[:] = np.outer(speed, self._inward)
        return self._velocity


def _nodes_off_rim(space: fd.FunctionSpace, where: Where, mirrors: Sequence[Where]) -> np.ndarray:
    """The nodes on part of the boundary that no other part shares, unless that is a mirror."""
    mesh = space.mesh()
    others = boundary_facets(mesh, ["on_boundary"]) & ~boundary_facets(mesh, [where, *mirrors])
    rim = nodes_on(space, closure(mesh, others, mesh.topological_dimension - 1))
    return np.setdiff1d(facet_nodes(space, where), rim)
