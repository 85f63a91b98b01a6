"""Where a fluid on flat cells meets a wall that is curved through the cells' corners.

The pressure must push along the wall's own normal, or it would bend the wall as facets do. So the thin lens between
each facet and the wall counts as fluid that moves with the wall: what crosses the facet is what the facet sweeps, plus
the growth of the lens. Mass, forces and moments then balance exactly, and a rigid motion of both meets no resistance.
"""

import firedrake as fd
import numpy as np
import ufl

from ...geometry.cell_shapes import sides
from ...geometry.entities import basis_at, cell_values, scalar_element
from ...geometry.interpolation import node_values, resampled
from ...internals import local_cell_nodes, owned_cells
from ..core.data import Expr
from ..core.model import Model
from ..core.reconstruction import Reconstruction
from ..core.terms import Fields, Linear
from ..shells.shell import Shell

FACET_DISPLACEMENT = "facet_displacement"
"""The displacement of the flat facets, which is linear between the wall's vertices."""


class FacetedInterface:
    """Adds the facets' displacement to a coupled model.

    Attributes:
        normal: The facets' unit normal.
        area_normal: The same, times the facets' area per area of the wall.
    """

    def __init__(self, model: Model, shell: Shell) -> None:
        self._mesh = mesh = shell.mesh
        self._shell, self._jacobian = shell, fd.Jacobian(mesh)
        self._per_area = 1 / abs(ufl.JacobianDeterminant(mesh))
        self._areas = areas = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
        self._span(sides(mesh))
        self.normal, self.area_normal = areas / fd.sqrt(fd.dot(areas, areas)), self._per_area * areas

        self._linear = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
        self._wall = shell.element.position.copy(deepcopy=True)
        self._facet = resampled(self._wall, self._linear)
        model.add_arguments(FACET_DISPLACEMENT, self._linear)
        model.reconstructions[FACET_DISPLACEMENT] = Reconstruction(
            self._linear, {"displacement": shell.spaces["displacement"]}, self._cell_matrices
        )

    def _span(self, edges: np.ndarray) -> None:
        vectors = cell_values(self._shell.surface.signs)[:, 0] * np.cross(edges[:, 0], edges[:, 1])
        self._areas.dat.data_wo_with_halos[local_cell_nodes(self._areas)[:, 0]] = vectors

    def move(self, displacement: fd.Function) -> None:
        """Put the wall, and the facets with it, at a displacement from their given shape."""
        self._wall.dat.data_wo[:] = self._shell.element.position.dat.data_ro + displacement.dat.data_ro
        self._facet.dat.data_wo[:] = resampled(self._wall, self._linear).dat.data_ro
        element = scalar_element(self._linear)
        corners = basis_at(element, np.array(element.ref_el.get_vertices())).T @ cell_values(self._facet)
        self._span(corners[:, 1:] - corners[:, :1])

    def _cell_matrices(self) -> dict[str, np.ndarray]:
        source = scalar_element(self._shell.spaces["displacement"])
        block = np.kron(node_values(self._linear, lambda points: basis_at(source, points)), np.eye(3))
        return {"displacement": np.tile(block, (owned_cells(self._mesh), 1, 1))}

    def swept(self, fields: Fields) -> Linear:
        """The volume that a displacement adds behind the facets, per area of the wall.

        The lens is x + s d for 0 < s < 1, where x is on the facet and d reaches the wall. Its displacement runs
        linearly in s from the facet's to the wall's, and the divergence of that is integrated over s.
        """
        wall, facet = self._wall, self._facet
        flat, curved = (fd.grad(position) * self._jacobian for position in (facet, wall))
        facet_area, middle_area, wall_area = (fd.cross(t[:, 0], t[:, 1]) for t in (flat, (flat + curved) / 2, curved))
        mean_area, rise = (facet_area + 4 * middle_area + wall_area) / 6, wall - facet

        def share(u: Expr, area: Expr, tangents: Expr) -> Expr:
            slopes = fd.grad(u) * self._jacobian
            spreading = fd.cross(slopes[:, 0], tangents[:, 1]) + fd.cross(tangents[:, 0], slopes[:, 1])
            return self._shell.surface.signs * self._per_area * (fd.dot(u, area) + fd.dot(spreading, rise))

        return {
            "displacement": share(fields["displacement"], mean_area, flat / 6 + curved / 3),
            FACET_DISPLACEMENT: share(fields[FACET_DISPLACEMENT], facet_area - mean_area, flat / 3 + curved / 6),
        }
