"""The theses' own Naghdi elements. Both lock; they are here to reproduce the theses."""

from abc import abstractmethod

import firedrake as fd
import numpy as np

from ...geometry.midsurface import Midsurface
from ...geometry.names import Where, facet_ids, facet_nodes
from ..core.data import NON_NEGATIVE, Data, Expr, largest, moved_to
from ..core.descriptions import ConstraintBlocks
from ..core.model import Constraint, Mode, Model
from ..core.terms import Blocks, Fields, Linear, combine
from .element import ShellElement


def linear_with_bubble() -> fd.FiniteElementBase:
    """P1 ⊕ B3, with the values at the corners and the centroid as its unknowns."""
    return fd.NodalEnrichedElement(fd.FiniteElement("CG", fd.triangle, 1), fd.FiniteElement("B", fd.triangle, 3))


class NodalRotationElement(ShellElement):
    """A conforming element on a chart, with the rotation held at the nodes."""

    field: str

    def __init__(self, shell: Model, surface: Midsurface) -> None:
        # The theses' code integrates with the seven-point rule, and their figures depend on it.
        super().__init__(shell, surface, 1, 5)
        chart_coordinates, _ = moved_to(surface.mesh, "The chart", fd.SpatialCoordinate(surface.plane))
        self.dual_basis = fd.grad(chart_coordinates).T
        self.inverse_metric = self.dual_basis.T * self.dual_basis
        self.basis = self.dual_basis * fd.inv(self.inverse_metric)
        self.per_chart_area = fd.sqrt(fd.det(self.inverse_metric))

    @abstractmethod
    def components(self, rotation: Expr) -> Expr:
        """The field's value for a rotation."""

    def membrane_strain(self, fields: Fields) -> Linear:
        return {"displacement": fd.sym(self.surface.projector * fd.grad(fields["displacement"]))}

    def bending_strain(self, fields: Fields) -> Linear:
        return {
            "displacement": fd.sym(fd.grad(self.surface.normal).T * fd.grad(fields["displacement"])),
            self.field: fd.sym(self.surface.projector * fd.grad(self.rotation(fields)[self.field])),
        }

    def shear_strain(self, fields: Fields) -> Linear:
        slope = {"displacement": fd.grad(fields["displacement"]).T * self.surface.normal}
        return combine((1, slope), (self.surface.projector, self.rotation(fields)))

    def clamp(self, where: Where, displacement: Expr | None, rotation: Expr | None) -> list[Constraint]:
        return [self.fix(self.field, where, None if rotation is None else self.components(rotation))]

    def stop_twist(self, where: Where, displacement: Expr | None) -> list[Constraint]:
        return [self._fix_along(where, fd.cross(self.surface.normal, fd.FacetNormal(self.surface.mesh)))]

    def mirror(self, where: Where, normal: np.ndarray) -> list[Constraint]:
        return [self._fix_along(where, fd.FacetNormal(self.surface.mesh))]

    def _fix_along(self, where: Where, direction: Expr) -> Constraint:
        """r · direction = 0 at each node, for the direction's mean there, or for both directions at a corner."""
        space, mesh = self.shell.spaces[self.field], self.surface.mesh
        size = space.block_size
        row = fd.as_vector(
            [fd.dot(self.rotation({self.field: fd.Constant(unit)})[self.field], direction) for unit in np.eye(size)]
        )
        squares = fd.FunctionSpace(mesh, fd.TensorElement(space.ufl_element().sub_elements[0], shape=(size, size)))
        ds = fd.ds(facet_ids(mesh, where), domain=mesh, degree=3)
        moments = fd.assemble(fd.inner(fd.outer(row, row), fd.TestFunction(squares)) * ds).dat.data_ro
        nodes = facet_nodes(space, where)
        nodes = nodes[nodes < len(moments)]
        strength, directions = np.linalg.eigh(moments[nodes])
        is_held = strength > 0.05 * strength[:, -1:]
        return Constraint(self.field, nodes, directions.transpose(0, 2, 1) * is_held[:, :, None])

    def rigid_rotation(self, axis: np.ndarray) -> Mode:
        rotation = self.components(fd.cross(fd.Constant(axis), self.surface.normal))
        return {self.field: fd.Function(self.shell.spaces[self.field]).interpolate(rotation).dat.data_ro}


class DangElement(NodalRotationElement):
    """P1 for the displacement and for the two covariant components of the rotation."""

    field = "covariant_rotation"

    def __init__(self, shell: Model, surface: Midsurface) -> None:
        super().__init__(shell, surface)
        self.add_displacement(fd.VectorFunctionSpace(surface.mesh, "CG", 1))
        shell.add_field(self.field, fd.VectorFunctionSpace(surface.mesh, "CG", 1, dim=2), displacement=True)

    def rotation(self, fields: Fields) -> Linear:
        return {self.field: self.dual_basis * fields[self.field]}

    def components(self, rotation: Expr) -> Expr:
        return self.basis.T * rotation


class KhenferElement(NodalRotationElement):
    """P1 plus a bubble for the displacement, the Cartesian rotation, and the multiplier ψ that keeps it tangent."""

    field = "rotation"

    def __init__(self, shell: Model, surface: Midsurface, penalty: Data) -> None:
        super().__init__(shell, surface)
        enriched = linear_with_bubble()
        self.add_displacement(fd.VectorFunctionSpace(surface.mesh, enriched))
        shell.add_field(self.field, fd.VectorFunctionSpace(surface.mesh, enriched), displacement=True)
        shell.add_field(
            "tangency_multiplier", fd.FunctionSpace(surface.mesh, enriched), displacement=True, multiplier=True
        )

        def chart_product(f: Expr, g: Expr, weight: Expr = 1) -> fd.Form:
            return weight * fd.dot(self.basis.T * fd.grad(f), self.basis.T * fd.grad(g)) * self.per_chart_area * self.dx

        r, s = (fd.dot(arguments[self.field], surface.normal) for arguments in (shell.trial, shell.test))
        penalty = shell.datum("penalty", penalty, bounds=NON_NEGATIVE)
        shell.stiffness[self.field, self.field] += penalty * chart_product(r, s)
        shell.stiffness["tangency_multiplier", self.field] += chart_product(r, shell.test["tangency_multiplier"])
        self._penalty, name = penalty, "tangency_multiplier"
        schur = chart_product(shell.trial[name], shell.test[name], 1 / penalty)
        self._constraint = ConstraintBlocks(name, Blocks({(name, name): schur}))

    def constraint_blocks(self, bending_stiffness: Expr) -> ConstraintBlocks | None:
        """The penalty alone resists what ψ pushes, unless it is so weak that bending through the curvature counts."""
        is_weak = largest(bending_stiffness - 10 * self._penalty, self.surface.mesh) > 0
        return None if is_weak else self._constraint

    def rotation(self, fields: Fields) -> Linear:
        return {self.field: fields[self.field]}

    def components(self, rotation: Expr) -> Expr:
        return rotation

    def clamp(self, where: Where, displacement: Expr | None, rotation: Expr | None) -> list[Constraint]:
        return [*super().clamp(where, displacement, rotation), self.fix("tangency_multiplier", where)]
