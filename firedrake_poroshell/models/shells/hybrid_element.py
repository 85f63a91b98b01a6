"""The default shell element: hybridised Hellan–Herrmann–Johnson bending, Regge membrane strains, hierarchical shear.

The unknowns are a continuous displacement of degree k, the rotation about each edge, and for Naghdi's shell the
transverse shear strain, with continuous tangential part. None refers to a smooth normal, so kinks and junctions need
nothing special. Shear is an unknown, so it cannot lock. Interpolating the membrane strain keeps it from locking too.

Each strain is held as a strains: its three extensions ε(t, t) along the cell's three edge
vectors, each of degree k − 1. `edge_strains` defines them.
"""

from functools import partial

import firedrake as fd
import numpy as np
import ufl

from ...geometry.midsurface import Midsurface
from ...geometry.names import Where
from ...geometry.orientation import junction_nodes
from ..core.data import Expr, is_uniform
from ..core.model import Constraint, Mode, Model
from ..core.reconstruction import Reconstruction
from ..core.terms import Fields, Linear
from .edge_strains import bending_matrices, membrane_matrices
from .element import ShellElement


def edge_strains_to_tensor(strains: Expr, mesh: fd.MeshGeometry) -> Expr:
    shear = (strains[1] + strains[2] - strains[0]) / 2
    dual_basis = ufl.JacobianInverse(mesh)
    return dual_basis.T * fd.as_matrix([[strains[2], shear], [shear, strains[1]]]) * dual_basis


class HybridElement(ShellElement):
    def __init__(self, shell: Model, surface: Midsurface, degree: int, shears: bool) -> None:
        super().__init__(shell, surface, degree, 2 * degree + (degree < 3))
        mesh = surface.mesh
        self.shears = shears
        self.add_displacement(fd.VectorFunctionSpace(mesh, "CG", degree))
        edge_space = fd.FunctionSpace(mesh, fd.FiniteElement("N1curl", fd.triangle, degree)["facet"])
        shell.add_field("edge_rotation", edge_space, displacement=True)
        if shears:
            family = ("N2curl", degree - 1) if degree > 1 else ("N1curl", 1)
            shell.add_field("shear_strain", fd.FunctionSpace(mesh, *family), displacement=True)
            # Sheets that meet at a junction stiffen one another against twisting there, like a hard support.
            shell.constraints.append(Constraint("shear_strain", junction_nodes(shell.spaces["shear_strain"])))

        # Strains refer to the surface as the displacement's own space holds it, so rigid motions leave none at all.
        self._jacobian = fd.Jacobian(mesh)
        basis = fd.grad(self.position) * self._jacobian
        area_vector = fd.cross(basis[:, 0], basis[:, 1])
        self._area = fd.sqrt(fd.dot(area_vector, area_vector))
        self.own_normal = surface.signs * area_vector / self._area
        self._dual_basis = basis * fd.inv(basis.T * basis)
        self._per_reference_area = 1 / abs(ufl.JacobianDeterminant(mesh))

        strain_space = fd.VectorFunctionSpace(mesh, "DG", degree - 1, dim=3)
        for name in ("membrane_rosette", "bending_rosette"):
            shell.add_arguments(name, strain_space)
        spaces = dict(shell.spaces)
        shell.reconstructions["membrane_rosette"] = Reconstruction(
            strain_space,
            spaces,
            partial(membrane_matrices, strain_space, self.position, degree),
        )
        shell.reconstructions["bending_rosette"] = Reconstruction(
            strain_space,
            spaces,
            partial(
                bending_matrices, strain_space, spaces, self.position, surface.signs, degree, self.quadrature_degree
            ),
        )

    @property
    def area_normal(self) -> Expr:
        return self.own_normal * self._area * self._per_reference_area

    def _slope(self, u: Expr) -> Expr:
        """∇uᵀ n."""
        return self._dual_basis * fd.dot(self.own_normal, fd.grad(u) * self._jacobian)

    def rotation(self, fields: Fields) -> Linear:
        return {"displacement": -self._slope(fields["displacement"]), **self.shear_strain(fields)}

    def membrane_strain(self, fields: Fields) -> Linear:
        return {"membrane_rosette": edge_strains_to_tensor(fields["membrane_rosette"], self.surface.mesh)}

    def bending_strain(self, fields: Fields) -> Linear:
        return {"bending_rosette": edge_strains_to_tensor(fields["bending_rosette"], self.surface.mesh)}

    def shear_strain(self, fields: Fields) -> Linear:
        return {"shear_strain": fields["shear_strain"]} if self.shears else {}

    def edge_rotation(self, fields: Fields, tangent: Expr) -> Linear:
        along = fd.outer(tangent, tangent)
        twist = {name: share - along * share for name, share in super().edge_rotation(fields, tangent).items()}
        return {"edge_rotation": along * fields["edge_rotation"], **twist}

    def clamp(self, where: Where, displacement: Expr | None, rotation: Expr | None) -> list[Constraint]:
        axial = None if rotation is None else fd.cross(self.surface.normal, rotation)
        return [self.fix("edge_rotation", where, axial), *self.stop_twist(where, displacement, rotation)]

    def stop_twist(self, where: Where, displacement: Expr | None, rotation: Expr | None = None) -> list[Constraint]:
        if not self.shears:
            return []
        shear = rotation
        if displacement is not None and not is_uniform(displacement):
            slope = fd.dot(self.surface.normal, fd.grad(displacement))
            shear = slope if shear is None else shear + slope
        return [self.fix("shear_strain", where, shear)]

    def mirror(self, where: Where, normal: np.ndarray) -> list[Constraint]:
        return [self.fix("edge_rotation", where)]

    def rigid_rotation(self, axis: np.ndarray) -> Mode:
        rotation = fd.Function(self.shell.spaces["edge_rotation"])
        rotation.interpolate(fd.dot(fd.Constant(axis), fd.grad(self.position)))
        return {"edge_rotation": rotation.dat.data_ro}
