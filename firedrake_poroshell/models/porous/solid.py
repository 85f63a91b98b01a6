"""The elastic skeleton of a solid in two (plane strain) or three dimensions."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ...geometry.names import Where, facet_ids, facet_nodes
from ...geometry.quadrature import cell_measure
from ...internals import owned_nodes
from ..core.data import Data, Expr, is_uniform
from ..core.flow_conditions import Pressure, Traction
from ..core.linear_range import large_gradients
from ..core.materials import COMPRESSIBLE, Elastic
from ..core.model import Constraint, Interpolant, Mode, Model, as_list
from ..core.pieces import on_each_piece
from ..core.rigid import rigid_motions
from ..core.supports import Clamped, Symmetry, plane_frame
from ..core.terms import Blocks
from ..core.tractions import require_outside, traction_of
from .roller import Roller, normal_directions

CONDITIONS = (Clamped, Symmetry, Roller, Traction, Pressure)


def effective_stress(material: Elastic, u: Expr) -> Expr:
    """2μ ε(u) + λ div(u) I."""
    return 2 * material.shear_modulus * fd.sym(fd.grad(u)) + material.lame * fd.div(u) * fd.Identity(len(u))


def elastic_work(material: Elastic, u: Expr, v: Expr) -> Expr:
    shear = 2 * material.shear_modulus * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))
    return shear + material.lame * fd.div(u) * fd.div(v)


class Solid(Model):
    """Linear elasticity with its supports and loads, as a part of `Biot`."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        element: fd.FiniteElementBase,
        material: Elastic,
        bcs: Sequence[object],
        body_force: Data,
    ) -> None:
        super().__init__(mesh)
        self.material, self.bcs = material.within(self), as_list(bcs, CONDITIONS, "Biot")
        self.datum("poisson", self.material.poisson, bounds=COMPRESSIBLE)
        self.degree, self._vector = element.embedded_superdegree, (mesh.geometric_dimension,)
        self.add_field("displacement", fd.VectorFunctionSpace(mesh, element), displacement=True)
        u, v = self.trial["displacement"], self.test["displacement"]
        dx = self.measure(2 * self.degree - 2, self.material.young, self.material.poisson)
        self.stiffness["displacement", "displacement"] += elastic_work(self.material, u, v) * dx
        if self.material.density is not None:
            self.inertia, self.settings["inertia"] = self.mass(self.material.density), True
        if body_force is not None:
            force = self.datum("body_force", body_force, self._vector)
            self.loads["displacement"] += fd.dot(force, v) * self.measure(self.degree + 1, force)
        for condition in self.bcs:
            if isinstance(condition, Pressure | Traction):
                if isinstance(condition, Pressure) and condition.developed:
                    raise ValueError("developed=True is for an open end of a fluid, not for a load on a solid.")
                self.loads["displacement"] += fd.dot(traction_of(condition, self), v) * self.ds(condition.where)
            else:
                self._add_support(condition)

    def measure(self, degree: int, *data: Expr) -> ufl.Measure:
        """A volume measure that is exact to some degree, with two more for curved cells or data that vary."""
        is_plain = self.mesh.ufl_coordinate_element().degree() == 1 and all(map(is_uniform, data))
        return cell_measure(self.mesh, max(degree, 1) + (0 if is_plain else 2))

    def ds(self, where: Where) -> ufl.Measure:
        require_outside(self.mesh, where)
        return fd.ds(facet_ids(self.mesh, where), domain=self.mesh, degree=2 * self.degree + 1)

    def _add_support(self, support: Clamped | Symmetry | Roller) -> None:
        space, where = self.spaces["displacement"], support.where
        nodes, directions, value = facet_nodes(space, where), None, None
        if isinstance(support, Symmetry):
            directions = plane_frame(support, self.mesh.geometric_dimension)[:1]
            self._require_in_plane(where, directions[0])
        elif support.displacement is not None:
            value = Interpolant(self.datum(f"The displacement on {where!r}", support.displacement, self._vector), space)
        if isinstance(support, Roller):
            self.rely_on_shape(self.mesh)
            nodes = nodes[nodes < owned_nodes(space)]
            directions = normal_directions(space, self.ds(where), nodes)
        if isinstance(support, Clamped) and support.rotation is not None:
            raise ValueError(f"Clamped({where!r}) cannot give a rotation to a solid, which has only a displacement.")
        self.constraints.append(Constraint("displacement", nodes, directions, value))

    def _require_in_plane(self, where: Where, normal: np.ndarray) -> None:
        ds = self.ds(where)
        if fd.assemble((0.9999 - fd.dot(fd.FacetNormal(self.mesh), fd.Constant(normal)) ** 2) * ds) > 0:
            raise ValueError(
                f"Symmetry({where!r}): the facets do not lie in a plane with normal {normal}. A Roller takes any shape."
            )

    def mass(self, density: Expr) -> Blocks:
        """The integral of density × u·v."""
        product = density * fd.dot(self.trial["displacement"], self.test["displacement"])
        return Blocks({("displacement", "displacement"): product * self.measure(2 * self.degree, density)})

    @property
    def bulk_modulus(self) -> Expr:
        """λ + 2μ/d: the least elastic work that a change of volume takes."""
        return self.material.lame + 2 * self.material.shear_modulus / self.mesh.geometric_dimension

    @property
    def _positions(self) -> np.ndarray:
        return fd.Function(self.spaces["displacement"]).interpolate(fd.SpatialCoordinate(self.mesh)).dat.data_ro

    def check_motion(self, displacement: fd.Function) -> list[str]:
        return large_gradients(displacement)

    def rigid_motions(self) -> list[Mode]:
        return on_each_piece(rigid_motions("displacement", self._positions), self.spaces)

    def reaction(self, residual: Mode, where: Where) -> tuple[np.ndarray, np.ndarray]:
        nodes = facet_nodes(self.spaces["displacement"], where)
        nodes = nodes[nodes < len(positions := self._positions)]
        forces, in_space = residual["displacement"][nodes], ((0, 0), (0, 3 - self._vector[0]))
        moments = np.cross(np.pad(positions[nodes], in_space), np.pad(forces, in_space))
        return self.comm.allreduce(forces.sum(axis=0)), self.comm.allreduce(moments.sum(axis=0))
