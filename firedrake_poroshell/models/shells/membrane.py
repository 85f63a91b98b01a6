"""A taut, flat membrane that moves only along z."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ...geometry.names import Where, facet_nodes
from ...internals import owned_nodes
from ..core.data import POSITIVE, Data
from ..core.model import Constraint, Interpolant, Mode, Model, as_list
from ..core.pieces import on_each_piece
from ..core.supports import Clamped, SimplySupported
from .thesis_elements import linear_with_bubble

ELEMENTS = ("P2-P1", "P1B-P0")


class Membrane(Model):
    """−div(tension ∇u) = load, for the scalar "displacement" u of a membrane in the plane z = 0.

    Args:
        mesh: A plane mesh of triangles.
        tension: A force per length.
        load: A force per area along z.
        bcs: `Clamped` or `SimplySupported` edges, which mean the same here. Their `displacement` is a scalar.
        element: The spaces of the displacement and of a contact pressure: "P2-P1", both continuous, or "P1B-P0",
            which is P1 with a cubic bubble and one pressure in each cell.

    Raises:
        ValueError: If a datum is out of its range, or the mesh is not of plane triangles.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        tension: Data = 1.0,
        *,
        load: Data = None,
        bcs: Sequence[object] = (),
        element: str = "P2-P1",
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry) or mesh.ufl_cell() != fd.triangle or mesh.geometric_dimension != 2:
            raise ValueError("A Membrane needs a plane Firedrake mesh of triangles.")
        if element not in ELEMENTS:
            raise ValueError(f"Unknown element {element!r}. Choose {' or '.join(map(repr, ELEMENTS))}.")
        super().__init__(mesh)
        self.degree = 2 if element == "P2-P1" else 1
        space = fd.FunctionSpace(mesh, "CG", 2) if self.degree == 2 else fd.FunctionSpace(mesh, linear_with_bubble())
        self.add_field("displacement", space, displacement=True)
        self.dx = fd.dx(domain=mesh, degree=5)
        u, v = self.trial["displacement"], self.test["displacement"]
        self.tension = self.datum("tension", tension, bounds=POSITIVE)
        self.stiffness["displacement", "displacement"] += self.tension * fd.dot(fd.grad(u), fd.grad(v)) * self.dx
        if load is not None:
            self.loads["displacement"] += self.datum("load", load) * v * self.dx
        self.bcs = as_list(bcs, (Clamped, SimplySupported), "Membrane")
        for support in self.bcs:
            if getattr(support, "rotation", None) is not None:
                raise ValueError("A Membrane has no rotation to prescribe.")
            value = None
            if support.displacement is not None:
                value = Interpolant(self.datum(f"The displacement on {support.where!r}", support.displacement), space)
            self.constraints.append(Constraint("displacement", facet_nodes(space, support.where), value=value))

    def rigid_motions(self) -> list[Mode]:
        return on_each_piece([{"displacement": np.ones(owned_nodes(self.spaces["displacement"]))}], self.spaces)

    def reaction(self, residual: Mode, where: Where) -> tuple[np.ndarray, np.ndarray]:
        space, forces = self.spaces["displacement"], residual["displacement"]
        nodes = facet_nodes(space, where)
        nodes = nodes[nodes < len(forces)]
        position = fd.Function(fd.VectorFunctionSpace(self.mesh, space.ufl_element()))
        x, y = position.interpolate(fd.SpatialCoordinate(self.mesh)).dat.data_ro[nodes].T
        forces = forces[nodes]
        work = self.comm.allreduce(np.array([0, 0, forces.sum(), y @ forces, -x @ forces, 0]))
        return work[:3], work[3:]
