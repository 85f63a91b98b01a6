"""The midsurface of a shell: its measure, normal and tangential calculus."""

from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Integral

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import no_annotations
from ufl.corealg.traversal import traverse_unique_terminals

from ..compiler import avoid_avx512
from ..internals import local_cell_nodes, owned_boundary_facets
from ..parallel import anywhere
from . import cell_shapes
from .entities import cell_corners
from .names import Where, facet_nodes
from .nearest import Location, evaluate, place_of
from .orientation import orient
from .smoothing.hierarchy import smooth_refined_surface
from .snapshots import SHAPERS, Snapshot, note_origin
from .submeshes import boundary_part, outward_signs, with_coordinates


class Midsurface:
    """An oriented surface of triangles in space. Make one with `from_chart`, `from_mesh` or `from_boundary`.

    Those supply the constructor's arguments, which become the attributes of the same names.

    Attributes:
        mesh: The surface as a Firedrake mesh in three dimensions. The shell's fields live on it.
        signs: ±1 on each cell, the factor on the cross product of its Jacobian's columns that gives the normal.
        x: The Cartesian position, in UFL.
        normal: The unit normal, in UFL.
        is_smoothed: Whether flat facets were taken as a sample of a curved surface.
        shape: The position from which a shell's strains are measured. It is `x`, unless `from_mesh` smoothed the
            user's own mesh, which stays as it is.
        plane: The plane mesh under a chart, otherwise None.
        volume: The mesh that this surface bounds, otherwise None.
        where: The part of the volume's boundary that it covers.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        signs: fd.Function,
        *,
        plane: fd.MeshGeometry | None = None,
        volume: fd.MeshGeometry | None = None,
        where: Where = (),
        shape: fd.Function | None = None,
        is_smoothed: bool = False,
    ) -> None:
        self.is_smoothed = is_smoothed or shape is not None
        self.mesh, self.signs, self.plane, self.volume, self.where = mesh, signs, plane, volume, where
        self.snapshot = Snapshot(mesh)
        if (source := plane if volume is None else volume) is not None:
            note_origin(mesh, source)
        self.x = fd.SpatialCoordinate(mesh)
        self.shape = self.x if shape is None else shape
        jacobian = fd.Jacobian(mesh)
        area_vector = fd.cross(jacobian[:, 0], jacobian[:, 1])
        self.normal = signs * area_vector / fd.sqrt(fd.dot(area_vector, area_vector))

    @classmethod
    @no_annotations
    def from_chart(
        cls, plane_mesh: fd.MeshGeometry, chart: Callable[..., Sequence[ufl.core.expr.Expr]], *, degree: int = 4
    ) -> "Midsurface":
        """The image of a plane mesh under a chart, with the normal a₁ × a₂.

        Args:
            plane_mesh: Triangles in the chart's two coordinates. Put jumps in curvature on their edges.
            chart: `chart(x, y)` returns the position (X, Y, Z), in UFL.
            degree: The degree of the polynomials that interpolate the chart, from 1 to 20.

        Raises:
            ValueError: If the mesh or the degree does not fit, or the chart is not finite or collapses a triangle.
        """
        _require_triangles(plane_mesh, 2, "from_chart needs a plane mesh")
        avoid_avx512()
        if not isinstance(degree, Integral) or not 1 <= degree <= 20:
            raise ValueError(f"A chart's degree must be a whole number from 1 to 20, but is {degree!r}.")
        position = chart(*fd.SpatialCoordinate(plane_mesh))
        if len(position) != 3:
            raise ValueError(f"A chart returns three coordinates, but this one returned {len(position)}.")
        coordinates = fd.Function(fd.VectorFunctionSpace(plane_mesh, "CG", degree, dim=3))
        coordinates.interpolate(position := fd.as_vector(list(position)))
        if anywhere(plane_mesh.comm, not np.isfinite(coordinates.dat.data_ro).all()):
            raise ValueError("The chart is not finite everywhere on the plane mesh.")
        mesh = fd.Mesh(coordinates)
        vars(mesh)[SHAPERS] = [
            t for t in traverse_unique_terminals(position) if isinstance(t, fd.Function | fd.Constant)
        ]
        _require_area(mesh)
        sides = cell_shapes.sides(plane_mesh)
        signs = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        cells = local_cell_nodes(signs)[:, 0]
        signs.dat.data_wo_with_halos[cells] = np.sign(np.linalg.det(sides))
        return cls(mesh, signs, plane=plane_mesh)

    @classmethod
    @no_annotations
    def from_mesh(cls, mesh: fd.MeshGeometry, *, smooth: bool = True) -> "Midsurface":
        """A surface mesh, flat-faceted or curved, wound either way. The normal points out of a closed surface.

        Args:
            mesh: Triangles in space. A plane mesh is taken as a plate at z = 0.
            smooth: Whether flat facets are taken as a sample of a smooth surface with creases.

        Raises:
            ValueError: If the cells are not triangles, one has no area, or the surface is one-sided.
        """
        if getattr(mesh, "geometric_dimension", None) == 2:
            return cls.from_chart(mesh, lambda x, y: (x, y, 0), degree=mesh.coordinates.ufl_element().degree())
        _require_triangles(mesh, 3, "from_mesh needs a surface mesh (use from_boundary for a volume)")
        _require_area(mesh)
        signs = orient(mesh)
        return cls(mesh, signs, shape=smooth_refined_surface(mesh, signs, mesh) if smooth else None)

    @classmethod
    @no_annotations
    def from_boundary(cls, mesh: fd.MeshGeometry, where: Where, *, smooth: bool = True) -> "Midsurface":
        """Part of the boundary of a volume, with the normal pointing out of it.

        Args:
            mesh: The volume, of tetrahedra.
            where: The facets, as for `facet_ids`.
            smooth: Whether flat facets are taken as a sample of a smooth surface with creases. The surface's own mesh
                is then curved, and the volume's stays as it is.

        Raises:
            ValueError: If the mesh is periodic or not of tetrahedra, or the facets are unknown or lie inside it.
        """
        if not isinstance(mesh, fd.MeshGeometry) or mesh.ufl_cell() != fd.tetrahedron:
            raise ValueError("from_boundary needs a Firedrake mesh of tetrahedra.")
        part = boundary_part(mesh, where)
        curved = smooth_refined_surface(part, outward_signs(part), mesh) if smooth else None
        if curved is not None:
            part = with_coordinates(curved, mesh)
        return cls(part, outward_signs(part), volume=mesh, where=where, is_smoothed=curved is not None)

    @property
    def projector(self) -> ufl.core.expr.Expr:
        """The projector onto the tangent plane, P = I − n ⊗ n, in UFL."""
        return fd.Identity(3) - fd.outer(self.normal, self.normal)

    @property
    def dx(self) -> ufl.Measure:
        """The area measure, with a quadrature that suits smooth data."""
        return fd.dx(domain=self.mesh, degree=8)

    def boundary_nodes(self, space: fd.FunctionSpace) -> np.ndarray:
        """The local nodes of `space` that lie on the surface's boundary. A closed surface has none."""
        if not self.mesh.comm.allreduce(owned_boundary_facets(self.mesh)):
            return np.zeros(0, dtype=int)
        return facet_nodes(space, "on_boundary")

    def position(self, point: Sequence[float]) -> np.ndarray:
        """The Cartesian coordinates of `point`. On a chart, it may be given by its two plane coordinates."""
        if self.plane is None or len(point) != 2:
            return np.asarray(point, dtype=float)
        return evaluate(self._chart, place_of(self.plane, point))

    def place(self, point: Sequence[float]) -> Location:
        """Where the surface is nearest to a point. Plane coordinates tell the two lips of a slit apart."""
        return place_of(self.plane if self.plane is not None and len(point) == 2 else self.mesh, point)

    @cached_property
    def _chart(self) -> fd.Function:
        coordinates = self.mesh.coordinates
        return fd.Function(fd.FunctionSpace(self.plane, coordinates.ufl_element()), val=coordinates.dat)


def _require_triangles(mesh: fd.MeshGeometry, dimension: int, need: str) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"{need}, but got a {type(mesh).__name__}.")
    if mesh.ufl_cell() != fd.triangle or mesh.geometric_dimension != dimension:
        raise ValueError(
            f"{need} of triangles, but got {mesh.ufl_cell()} cells in {mesh.geometric_dimension} dimensions. "
            "read_mesh splits quadrilaterals; Firedrake's own meshes take quadrilateral=False."
        )


def _require_area(mesh: fd.MeshGeometry) -> None:
    sides = cell_shapes.sides(mesh)
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    collapsed = areas <= 1e-12 * (sides**2).sum(axis=(1, 2))
    places = mesh.comm.allreduce(cell_corners(mesh)[collapsed][:1].mean(axis=1).round(12).tolist(), op=MPI.SUM)
    if places:
        raise ValueError(f"The surface has a triangle with no area near {tuple(places[0])}.")
