"""Stokes flow with Taylor–Hood elements."""

from collections.abc import Callable, Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl

from ...compiler import compiled_with, compiling
from ...geometry.interpolation import resampled
from ...geometry.names import Where, facet_ids, facet_nodes, groups_left_out
from ...geometry.quadrature import cell_measure
from ...parallel import anywhere
from ..core.boundary_data import BoundaryProblem, require_apart
from ..core.data import POSITIVE, Data, Expr, as_expression, is_uniform, moved_to, periodic_mean, uniform_value
from ..core.descriptions import FluidBlocks
from ..core.flow_conditions import FlowRate, NoSlip, Pressure, Traction, Velocity
from ..core.model import Constraint, Mode, Model, as_list, interpolant
from ..core.pieces import on_each_piece
from ..core.rigid import rigid_motions
from ..core.terms import Blocks, Fields
from ..core.tractions import pressure_traction, require_outside, traction_of

CONDITIONS = (Pressure, Traction, Velocity, FlowRate, NoSlip)


def viscous_work(viscosity: Expr, u: Expr, v: Expr) -> Expr:
    return 2 * viscosity * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))


class Stokes(Model):
    """Slow, viscous, incompressible flow: −div(2μ ε(u) − p I) = body_force, and div u = source.

    Args:
        mesh: Triangles in the plane, or tetrahedra.
        viscosity: The dynamic viscosity μ.
        bcs: `Pressure`, `Traction`, `Velocity`, `FlowRate` and `NoSlip`. Other boundaries are free of traction.
        body_force: A force per volume.
        source: The volume of fluid injected per volume and time.
        density: With one, the fluid has inertia, but still no convection.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        viscosity: Data,
        bcs: Sequence[object] = (),
        *,
        body_force: Data = None,
        source: Data = None,
        density: Data = None,
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry) or (mesh.ufl_cell(), mesh.geometric_dimension) not in (
            (fd.triangle, 2),
            (fd.tetrahedron, 3),
        ):
            raise ValueError("Stokes needs a Firedrake mesh of tetrahedra, or of triangles in the plane.")
        super().__init__(mesh)
        self.viscosity = self.datum("viscosity", viscosity, bounds=POSITIVE)
        self.bcs = as_list(bcs, CONDITIONS, "Stokes")
        require_apart(mesh, [c.where for c in self.bcs], "Give each part of the fluid's boundary one condition.")
        self.add_field("pressure", fd.FunctionSpace(mesh, "CG", 1), multiplier=True)
        self.add_field("velocity", fd.VectorFunctionSpace(mesh, "CG", 2))
        self._vector = (mesh.geometric_dimension,)

        # Degree 4 integrates the divergence exactly on quadratic cells, which conserves mass to rounding.
        is_plain = mesh.ufl_coordinate_element().degree() == 1 and is_uniform(self.viscosity)
        self.dx = cell_measure(mesh, 2 if is_plain else 4)
        u, v, q = self.trial["velocity"], self.test["velocity"], self.test["pressure"]
        # Loops over the directions compile sooner than their unrolled terms, and run as fast.
        looped = compiled_with(self.dx, unroll_indexsum=0)
        self.damping["velocity", "velocity"] += viscous_work(self.viscosity, u, v) * looped
        self.damping["pressure", "velocity"] += -q * fd.div(u) * self.dx
        self._inflows: dict[str, Expr] = {}
        if density is not None:
            self.settings["fluid inertia"] = True
            momentum = self.datum("density", density, bounds=POSITIVE) * u
            self.inertia["velocity", "velocity"] += fd.dot(momentum, v) * cell_measure(mesh, 5)
        if body_force is not None:
            self.loads["velocity"] += fd.dot(self.datum("body_force", body_force, self._vector), v) * self.dx(degree=5)
        if source is not None:
            self.loads["pressure"] += -self.datum("source", source) * q * self.dx(degree=5)
        # Where conditions meet the later one wins, and a wall must hold the rim of an inlet.
        for condition in sorted(self.bcs, key=lambda c: isinstance(c, NoSlip)):
            self._add_condition(condition)

    def ds(self, where: Where) -> ufl.Measure:
        return fd.ds(facet_ids(self.mesh, where), domain=self.mesh, degree=5)

    def _add_condition(self, condition: Pressure | Traction | Velocity | FlowRate | NoSlip) -> None:
        where, space, v = condition.where, self.spaces["velocity"], self.test["velocity"]
        if isinstance(condition, Pressure | Traction):
            self.loads["velocity"] += fd.dot(traction_of(condition, self), v) * self.ds(where)
            return
        value = None
        if isinstance(condition, Velocity):
            value = interpolant(self.datum(f"The velocity on {where!r}", condition.velocity, self._vector), space)
        elif isinstance(condition, FlowRate):
            inflow = self.datum(f"The inflow on {where!r}", condition.inflow)
            if not is_uniform(inflow):
                raise ValueError(f"The inflow on {where!r} is a total, so it cannot vary in space.")
            self.rely_on_shape(self.mesh)
            self._inflows[repr(where)] = inflow
            value = multiple_of(self._developed_profile(where), inflow, space)
        is_total = isinstance(condition, FlowRate)
        self.constraints.append(Constraint("velocity", facet_nodes(space, where), None, value, is_total))

    @compiling()
    def _developed_profile(self, where: Where) -> np.ndarray:
        """The nodal velocities of a unit inflow whose speed solves Poisson's equation on the section."""
        require_outside(self.mesh, where)
        space, ds, n = fd.FunctionSpace(self.mesh, "CG", 2), self.ds(where), fd.FacetNormal(self.mesh)
        u, v, along = fd.TrialFunction(space), fd.TestFunction(space), fd.Identity(len(n)) - fd.outer(n, n)
        # The basis functions sum to 1, so these two vectors give every integral over the section.
        areas = fd.assemble(v * ds).dat.data_ro
        suction = pressure_traction(fd.Constant(-1), self.mesh)  # The normal, in the kernel of any `Pressure`.
        area_vectors = fd.assemble(fd.dot(suction, self.test["velocity"]) * ds).dat.data_ro
        area, direction = self.comm.allreduce(areas.sum()), self.comm.allreduce(area_vectors.sum(axis=0))
        nodes = nodes_off_rim(space, where)
        if np.linalg.norm(direction) < 0.5 * area or not anywhere(self.mesh.comm, nodes.size):
            raise ValueError(f"FlowRate({where!r}) needs one nearly flat section, more than one facet across.")
        speed = BoundaryProblem(fd.dot(along * fd.grad(u), fd.grad(v)) * ds, nodes).solve(v * ds)
        profile = np.outer(speed.dat.data_ro, direction)
        return profile / -self.comm.allreduce(np.vdot(profile, area_vectors))

    def own_blocks(self) -> FluidBlocks:
        p, q = self.trial["pressure"], self.test["pressure"]
        return FluidBlocks(self.mesh, Blocks({("pressure", "pressure"): p * q / (2 * self.viscosity) * self.dx}))

    def doubts(self, covered: Sequence[Where] = ()) -> list[str]:
        return self._forgotten_faces(covered) + self._reversed_waveforms()

    def _reversed_waveforms(self) -> list[str]:
        """An outlet may take a negative inflow, but not more than the inlets bring."""
        means = {where: mean for where, flow in self._inflows.items() if (mean := periodic_mean(flow)) is not None}
        if sum(means.values()) >= -1e-3 * sum(map(abs, means.values())):
            return []
        return [
            f"The mean inflow on {min(means, key=means.__getitem__)} is negative, so the fluid runs backwards. "
            "SimVascular counts inflow as negative: read its files with scale=-1."
        ]

    def _forgotten_faces(self, covered: Sequence[Where]) -> list[str]:
        forgotten = groups_left_out(self.mesh, [*covered, *(condition.where for condition in self.bcs)])
        if not forgotten:
            return []
        return [
            f"The fluid's boundary has no condition on {', '.join(forgotten)}, so it is open there, at zero pressure. "
            "If that is meant, say so with Pressure(where, 0). If it is wall, add it to the wall's faces or to NoSlip."
        ]

    def rigid_motions(self) -> list[Mode]:
        positions = resampled(self.mesh.coordinates, self.spaces["velocity"])
        return on_each_piece(rigid_motions("velocity", positions.dat.data_ro), self.spaces)

    def constant_pressures(self) -> list[Mode]:
        return on_each_piece([{"pressure": np.ones(self.spaces["pressure"].dof_dset.size)}], self.spaces)

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        pressure = as_expression("initial_pressure", pressure)
        fields["pressure"].interpolate(moved_to(self.mesh, "initial_pressure", pressure)[0])

    def flux(self, fields: Fields, where: Where) -> ufl.Form:
        require_outside(self.mesh, where)
        return fd.dot(fields["velocity"], fd.FacetNormal(self.mesh)) * self.ds(where)


def multiple_of(nodal_values: np.ndarray, factor: Expr, space: fd.FunctionSpace) -> Callable[[], fd.Function]:
    """A `Constraint.value` that follows a uniform factor."""
    function = fd.Function(space)

    def value() -> fd.Function:
        function.dat.data_wo[:] = uniform_value(factor) * nodal_values
        return function

    return value


def nodes_off_rim(space: fd.FunctionSpace, where: Where) -> np.ndarray:
    """The owned nodes on part of the boundary that no other part shares."""
    mesh = space.mesh()
    every, here = mesh.exterior_facets.set, mesh.exterior_facets.subset(facet_ids(mesh, where))
    closures = np.array(list(space.finat_element.entity_closure_dofs()[mesh.topological_dimension - 1].values()))
    others = np.setdiff1d(np.arange(every.total_size), here.indices)
    local = mesh.exterior_facets.local_facet_dat.data_ro_with_halos.ravel()[others]
    cell_nodes = space.exterior_facet_node_map().values_with_halo[others]
    return np.setdiff1d(facet_nodes(space, where), np.take_along_axis(cell_nodes, closures[local], axis=1))
