"""What a shell needs from its discretisation."""

from abc import ABC, abstractmethod

import firedrake as fd
import numpy as np
import ufl

from ...geometry.interpolation import resampled
from ...geometry.midsurface import Midsurface
from ...geometry.names import Where, facet_nodes
from ..core.data import Expr
from ..core.descriptions import ConstraintBlocks
from ..core.model import Constraint, Interpolant, Mode, Model
from ..core.terms import Fields, Linear


class ShellElement(ABC):
    """Adds its fields to a shell, and gives the motion and the strains in terms of them.

    Strains are tangential tensors in Cartesian components. Every element has a continuous field "displacement".
    """

    degree: int
    """The degree of the complete polynomials in the displacement."""

    def __init__(self, shell: Model, surface: Midsurface, degree: int, quadrature_degree: int) -> None:
        self.shell, self.surface, self.degree = shell, surface, degree
        self.dx = self.pressure_dx = fd.dx(domain=surface.mesh, degree=quadrature_degree)
        self.quadrature_degree = quadrature_degree

    def add_displacement(self, space: fd.FunctionSpace) -> None:
        self.shell.add_field("displacement", space, displacement=True)
        shape = self.surface.shape
        self.position = resampled(shape if isinstance(shape, fd.Function) else self.surface.mesh.coordinates, space)

    @property
    def area_normal(self) -> Expr:
        """The force of a unit pressure, per area of the mesh."""
        return self.surface.normal

    def constraint_blocks(self, bending_stiffness: Expr) -> ConstraintBlocks | None:
        return None

    @abstractmethod
    def rotation(self, fields: Fields) -> Linear:
        """r, the change of the normal."""

    @abstractmethod
    def membrane_strain(self, fields: Fields) -> Linear:
        """γ = sym(P ∇u)."""

    @abstractmethod
    def bending_strain(self, fields: Fields) -> Linear:
        """χ = sym(P ∇r + ∇nᵀ ∇u)."""

    @abstractmethod
    def shear_strain(self, fields: Fields) -> Linear:
        """2δ = ∇uᵀ n + r. Empty for Koiter's shell."""

    def edge_rotation(self, fields: Fields, tangent: Expr) -> Linear:
        """The axial vector n × r on an edge."""
        return {name: fd.cross(self.surface.normal, share) for name, share in self.rotation(fields).items()}

    def add_pressure(self, pressure: Expr) -> None:
        self.shell.loads["displacement"] += (
            fd.dot(pressure * self.area_normal, self.shell.test["displacement"]) * self.dx
        )

    def add_couple(self, couple: Expr) -> None:
        self.shell.loads.add(lambda r: fd.dot(couple, r) * self.dx, self.rotation(self.shell.test))

    def add_moment(self, moment: Expr, ds: ufl.Measure) -> None:
        tangent = fd.cross(self.surface.normal, fd.FacetNormal(self.surface.mesh))
        self.shell.loads.add(lambda turn: fd.dot(moment, turn) * ds, self.edge_rotation(self.shell.test, tangent))

    @abstractmethod
    def clamp(self, where: Where, displacement: Expr | None, rotation: Expr | None) -> list[Constraint]:
        """Fix r on edges where the displacement is fixed."""

    @abstractmethod
    def stop_twist(self, where: Where, displacement: Expr | None) -> list[Constraint]:
        """Fix r · t on edges with tangent t."""

    @abstractmethod
    def mirror(self, where: Where, normal: np.ndarray) -> list[Constraint]:
        """The conditions on r in a plane of symmetry."""

    @abstractmethod
    def rigid_rotation(self, axis: np.ndarray) -> Mode:
        """The fields other than the displacement, in a unit rotation about an axis."""

    def fix(
        self, field: str, where: Where, value: Expr | None = None, directions: np.ndarray | None = None
    ) -> Constraint:
        space = self.shell.spaces[field]
        follow = None if value is None else Interpolant(value, space)
        return Constraint(field, facet_nodes(space, where), directions, follow)
