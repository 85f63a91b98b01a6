"""The forces that a fluid exerts on its boundary, and the wall shear stress.

The gradient of the computed velocity gives the traction only to first order in a thin layer. So it is corrected by the
forces that the equations of motion leave on the nodes that are held. The total then balances the fluid's momentum.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...compiler import compiling
from ...geometry.motion.displaced import displaced, key_at, shape_key
from ...geometry.names import Where, boundary_facets, facet_ids, facet_nodes, id_of_facets
from ...geometry.submeshes import boundary_part, on_part
from ...internals import owned_nodes
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from ..core.data import Expr
from ..core.descriptions import MESH_VELOCITY, Assembler
from ..core.flow_conditions import FlowRate, NoSlip, Velocity
from ..core.supports import Symmetry
from ..core.terms import Fields
from ..core.tractions import pressure_traction, require_outside
from .rest import rest_among

Transposed = tuple[list[tuple[ufl.Form | None, np.ndarray]], np.ndarray]
"""A weighted result is a sum of weighted linear forms and of the weighted forces. These are the forms and weights."""


class Fluid(Protocol):
    mesh: fd.MeshGeometry
    bcs: list
    joints: list[Where]
    spaces: dict[str, fd.FunctionSpace]

    def viscous_stress(self, u: Expr) -> Expr: ...


class BoundaryTraction:
    """A `FluidTraction`. It makes nothing until it is used.

    Args:
        wetted: Where a coupling holds the fluid.
        wetted_mesh: The mesh of those facets, if there is one.
    """

    def __init__(self, fluid: Fluid, wetted: Where | None = None, wetted_mesh: fd.MeshGeometry | None = None) -> None:
        self._fluid, self.mesh, self._normal = fluid, fluid.mesh, fd.FacetNormal(fluid.mesh)
        self.wetted, self.joints, rigid = wetted, fluid.joints, self._places(NoSlip)
        self._walls: list[Where] = rigid if wetted is None else [*rigid, wetted]
        self._wall_mesh, self.has_walls = None if rigid else wetted_mesh, bool(self._walls)
        self._known_ids: dict[tuple | None, tuple[int, ...]] = {}
        self._areas: dict[int, np.ndarray] = {}
        self._weights: dict[tuple, tuple[int | None, np.ndarray, np.ndarray]] = {}
        self._corners: dict[tuple[int, ...], np.ndarray] = {}
        self._open_parts: dict[tuple[int, ...], int | None] = {}
        self._shape: int | None = None

    def _follow_shape(self) -> None:
        """Forget what was measured on another shape of a moving mesh."""
        if self._shape != (shape := shape_key(self.mesh)):
            self._areas, self._shape = {}, shape
            vars(self).pop("_wall_normals", None)

    def _places(self, *kinds: type) -> list[Where]:
        return [condition.where for condition in self._fluid.bcs if any(isinstance(condition, k) for k in kinds)]

    def settled(self, where: Where) -> Where:
        return rest_among(self._fluid.bcs, where)

    @cached_property
    def _vectors(self) -> fd.FunctionSpace:
        return fd.VectorFunctionSpace(self.mesh, "CG", 1)

    @cached_property
    @compiling()
    def _to_nodes(self) -> PETSc.Mat:
        return fd.assemble(fd.interpolate(fd.TrialFunction(self._vectors), self._fluid.spaces["velocity"])).petscmat

    @cached_property
    def _facets(self) -> dict[str, np.ndarray]:
        fixed, mirrors = [*self._walls, *self._places(Velocity, FlowRate)], self._places(Symmetry)
        places = {"walls": self._walls, "fixed": fixed, "mirrors": mirrors, "held": fixed + mirrors}
        return {name: boundary_facets(self.mesh, where) for name, where in places.items()}

    @property
    def is_enclosed(self) -> bool:
        closed = self._facets["held"] | boundary_facets(self.mesh, self.joints)
        return not anywhere(self.mesh.comm, (boundary_facets(self.mesh, ["on_boundary"]) & ~closed).any())

    @property
    def closed_facets(self) -> np.ndarray:
        return np.asarray(self._facets["walls"] | self._facets["mirrors"])

    @cached_property
    def _groups(self) -> dict[str, int | None]:
        return {name: id_of_facets(self.mesh, facets) for name, facets in self._facets.items()}

    def _ds(self, group: int | Sequence[int] | None) -> ufl.Measure:
        return fd.ds(group, domain=self.mesh, degree=5)

    def _form(self, vector: Expr, group: int | Sequence[int] | None) -> ufl.Form | None:
        return None if group is None else fd.dot(vector, fd.TestFunction(self._vectors)) * self._ds(group)

    @compiling()
    def _assembled(self, form: ufl.Form | None, assemble: Callable) -> np.ndarray:
        if form is None:
            return np.zeros((owned_nodes(self._vectors), self._vectors.block_size))
        return np.array(assemble(form).dat.data_ro)

    def _moments(self, vector: Expr, group: int | Sequence[int] | None, assemble: Callable = fd.assemble) -> np.ndarray:
        """The integrals of a vector times each owned vertex's linear function, over some facets."""
        return self._assembled(self._form(vector, group), assemble)

    def _area(self, group: int | None) -> np.ndarray:
        if (key := -1 if group is None else group) not in self._areas:
            self._areas[key] = self._moments(fd.Constant(np.ones(len(self._normal))), group)
        return self._areas[key]

    def _stress_on(self, fields: Fields, pressure_factor: float = 1.0) -> Expr:
        n = self._normal
        return (
            self._fluid.viscous_stress(fields["velocity"]) * n - fd.Constant(pressure_factor) * fields["pressure"] * n
        )

    @cached_property
    def _fields(self) -> dict[str, fd.Function]:
        return {name: fd.Function(self._fluid.spaces[name]) for name in ("velocity", "pressure")}

    @cached_property
    def _stress_forms(self) -> dict[str, ufl.Form | None]:
        """By group of facets. They are kept, since a run needs them in every step, and UFL is slow to build them."""
        traction, n = self._stress_on(self._fields), self._normal
        vectors = {"fixed": traction, "mirrors": fd.dot(traction, n) * n, "walls": self._stress_on(self._fields, 0.0)}
        return {name: self._form(vector, self._groups[name]) for name, vector in vectors.items()}

    def _stress_moments(self, fields: Fields, group: str, assemble: Assembler) -> np.ndarray:
        for name, function in self._fields.items():
            function.dat.data_wo[:] = fields[name].dat.data_ro
        return self._assembled(self._stress_forms[group], assemble)

    def _correction(self, fields: Fields, forces: np.ndarray, assemble: Assembler) -> np.ndarray:
        """The traction at each held vertex that the computed stress misses."""
        missed = multiply(self._to_nodes, forces, transpose=True).reshape(-1, len(self._normal))
        missed -= sum(self._stress_moments(fields, group, assemble) for group in ("fixed", "mirrors"))
        return _per(missed, self._area(self._groups["held"]))

    @cached_property
    def _wall_normals(self) -> np.ndarray:
        """On the rim of a mirror, the wall's other half counts too."""
        normals = self._moments(self._normal, self._groups["walls"])
        for mirror in self._places(Symmetry):
            across = _unit(self._moments(self._normal, facet_ids(self.mesh, mirror)))
            normals = _unit(normals) - across * (_unit(normals) * across).sum(axis=1, keepdims=True)
        return _unit(normals)

    def shear(self, fields: Fields, forces: np.ndarray, assemble: Assembler) -> np.ndarray:
        self._follow_shape()
        walls, normals = self._groups["walls"], self._wall_normals
        areas, viscous = self._area(walls), self._stress_moments(fields, "walls", assemble)
        traction = _per(viscous, areas) + (areas > 0) * self._correction(fields, forces, assemble)
        return np.asarray(normals * (traction * normals).sum(axis=1, keepdims=True) - traction)

    def on_walls(self, values: np.ndarray, name: str) -> fd.Function:
        if self._wall_mesh is None:
            if self._groups["walls"] is None:
                raise ValueError("The fluid's walls all lie inside its mesh, but only its boundary has a shear stress.")
            with displaced(self.mesh, None):
                self._wall_mesh = boundary_part(self.mesh, self._groups["walls"])
        return on_part(self._wall_mesh, self.mesh, values, name)

    def _ids(self, where: Where) -> tuple[int, ...]:
        """A predicate is asked anew, as what it reads may have changed."""
        items = tuple(where) if isinstance(where, list | tuple) else (where,)
        key = items if all(type(item) in (str, int) for item in items) else None
        if key is None or key not in self._known_ids:
            require_outside(self.mesh, where)
            self._known_ids[key] = facet_ids(self.mesh, where)
        return self._known_ids[key]

    def _shape_at(self, ids: tuple[int, ...]) -> int | None:
        """Most openings of a moving mesh stay where they are."""
        if shape_key(self.mesh) is None:
            return None
        if ids not in self._corners:
            self._corners[ids] = facet_nodes(self.mesh.coordinates.function_space(), ids)
        return key_at(self.mesh, self._corners[ids])

    def _integral(self, field: fd.Function, where: Where) -> np.ndarray:
        """That of a scalar, or of a vector's normal part, and the sum of its weights. Scripts ask in every step."""
        places, weights = self.weights(field.function_space(), where)
        return np.asarray(
            self.mesh.comm.allreduce(np.array([weights @ field.dat.data_ro.ravel()[places], weights.sum()]))
        )

    def weights(self, space: fd.FunctionSpace, where: Where) -> tuple[np.ndarray, np.ndarray]:
        key = space.value_shape, self._ids(where)
        if (shape := self._shape_at(key[1])) != self._weights.get(key, (False,))[0]:
            test = fd.TestFunction(space)
            # The normal, in the kernel of any `Pressure`.
            integrand = fd.dot(pressure_traction(fd.Constant(-1), self.mesh), test) if test.ufl_shape else test
            with compiling():
                weights = fd.assemble(integrand * self._ds(key[1])).dat.data_ro.ravel()
            self._weights[key] = shape, np.flatnonzero(weights), weights[weights != 0]
        return self._weights[key][1:]

    def flux(self, fields: Fields, where: Where) -> float:
        return float(self._integral(fields["velocity"], where)[0])

    def swept(self, fields: Fields, where: Where) -> float:
        if (ids := self._ids(where)) not in self._open_parts:
            self._open_parts[ids] = id_of_facets(self.mesh, boundary_facets(self.mesh, [ids]) & ~self.closed_facets)
        group = self._open_parts[ids]
        return 0.0 if group is None else self.flux({"velocity": fields[MESH_VELOCITY]}, group)

    def force(self, fields: Fields, forces: np.ndarray, assemble: Assembler, where: Where) -> np.ndarray:
        self._follow_shape()
        require_outside(self.mesh, where)
        held_part = id_of_facets(self.mesh, boundary_facets(self.mesh, [where]) & self._facets["held"])
        computed = self._moments(self._stress_on(fields), facet_ids(self.mesh, where), assemble)
        total = computed + self._area(held_part) * self._correction(fields, forces, assemble)
        return np.asarray(-self.mesh.comm.allreduce(total.sum(axis=0)))

    def pressure_and_area(self, fields: Fields, where: Where) -> np.ndarray:
        return self._integral(fields["pressure"], where)

    @property
    def stressed(self) -> dict[str, fd.Function]:
        """The Functions in the forms of `shear_transposed` and `force_transposed`."""
        return self._fields

    def shear_transposed(self, weights: np.ndarray) -> Transposed:
        normals, areas = self._wall_normals, self._area(self._groups["walls"])
        weights = normals * (weights * normals).sum(axis=1, keepdims=True) - weights
        moments, forces = self._correction_transposed((areas > 0) * weights)
        return [(self._stress_forms["walls"], _per(weights, areas)), *moments], forces

    def force_transposed(self, where: Where) -> Callable[[np.ndarray], Transposed]:
        held_part = id_of_facets(self.mesh, boundary_facets(self.mesh, [where]) & self._facets["held"])
        form, areas = self._form(self._stress_on(self._fields), facet_ids(self.mesh, where)), self._area(held_part)

        def transposed(weights: np.ndarray) -> Transposed:
            moments, forces = self._correction_transposed(-areas * weights)
            return [(form, np.zeros_like(areas) - weights), *moments], forces

        return transposed

    def _correction_transposed(self, weights: np.ndarray) -> Transposed:
        missed = _per(weights, self._area(self._groups["held"]))
        moments = [(self._stress_forms[group], -missed) for group in ("fixed", "mirrors")]
        return moments, multiply(self._to_nodes, missed.ravel())


def _per(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.asarray(np.where(sizes > 0, values / np.where(sizes > 0, sizes, 1), 0))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return _per(vectors, np.linalg.norm(vectors, axis=1, keepdims=True))
