"""A solute in a wall: a column of depths at each vertex, joined along the wall by linear elements."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from ...geometry.names import boundary_facets, facet_nodes, id_of_facets
from ...internals import local_nodes
from ..core.boundary_data import require_apart
from ..core.data import Expr
from ..core.model import Constraint, Interpolant, Model
from ..porous.biot_shell import TANGENTIAL_FLUX
from .conditions import Concentration, Condition, Filtrate, Impermeable
from .depths import Depths
from .medium import Medium

FACE_DEPTHS = {"inner": 0, "outer": -1}


@dataclass
class WallData:
    """What a `Solute` was given for its wall."""

    diffusivity: Expr
    reflection: Expr
    porosity: Expr
    uptake: Expr
    source: Expr
    initial: Expr


class InWall:
    """The terms of ∂(porosity c)/∂t + div((1 − σ) q c − D ∇c) + uptake c = source.

    Attributes:
        name: That of the field with the values at all the depths.
        faces: The condition on each free face.
        columns: Its components give each vertex its area, and the integrals over that of σ, D/e, the pores' volume,
            the uptake and the source.
        diffusion: Along the whole thickness.
        convection: By the one mode of the tangential flux that the Constant `mode` picks.
        given: The set of the edges with a given concentration.
        passing: That of the edges through which the pore fluid carries the solute.
    """

    def __init__(
        self,
        model: Model,
        name: str,
        medium: Medium,
        depths: Depths,
        faces: dict[str, Condition],
        edges: Sequence[Concentration | Impermeable],
        data: WallData,
    ) -> None:
        assert medium.shell is not None
        self.name, self.medium, self.depths, self.data, self.shell = name, medium, depths, data, medium.shell
        self.faces = {face: Concentration(face, 0.0) for face in medium.free_faces} | faces
        mesh, e = self.shell.mesh, self.shell.thickness
        self.space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(depths))
        self._add_conditions(model, edges)
        self.given = boundary_facets(mesh, [c.where for c in edges if isinstance(c, Concentration)])
        closed = boundary_facets(mesh, [c.where for c in edges if isinstance(c, Impermeable)])
        self.passing = boundary_facets(mesh, [] if medium.pores is None else medium.pores.open_edges) & ~closed

        dx = fd.dx(domain=mesh, degree=4)
        diffusivity, reflection, porosity, uptake, source, _ = vars(data).values()
        densities = fd.as_vector([1, reflection, diffusivity / e, porosity * e, uptake * e, source * e])
        self.columns = fd.dot(densities, fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=6))) * dx
        c, v = fd.TrialFunction(medium.wall_space), fd.TestFunction(medium.wall_space)
        self.diffusion = diffusivity * e * fd.dot(fd.grad(c), fd.grad(v)) * dx
        if medium.along is not None:
            self.mode = fd.Constant(np.eye(medium.along.ufl_shape[0])[0])
            flux = (1 - reflection) * fd.cross(self.shell.surface.normal, fd.dot(self.mode, medium.along))
            self.convection = -c * fd.dot(flux, fd.grad(v)) * dx
            if (leaving := self.carried_out(self.passing, medium.along, self.mode * c * v)) is not None:
                self.convection += leaving

    def _add_conditions(self, model: Model, edges: Sequence[Concentration | Impermeable]) -> None:
        require_apart(self.shell.mesh, [c.where for c in edges], "Give each edge one condition on the solute.")
        count, everywhere = len(self.depths), np.arange(local_nodes(self.space))
        places: list[tuple[Condition, np.ndarray, np.ndarray | None]] = [
            (c, facet_nodes(self.space, c.where), None) for c in edges
        ]
        places += [(c, everywhere, np.eye(count)[[FACE_DEPTHS[face]]]) for face, c in self.faces.items()]
        for condition, nodes, depth in places:
            if isinstance(condition, Concentration):
                value = model.datum(f"The {self.name} on {condition.where!r}", condition.value, mesh=self.shell.mesh)
                values = Interpolant(value * fd.Constant(np.ones(count)), self.space)
                model.constraints.append(Constraint(self.name, nodes, depth, values))
            elif isinstance(condition, Filtrate) and self.medium.pores is None:
                raise ValueError("No fluid passes a dry shell, so it has no Filtrate. Use a BiotShell.")

    def over(self, edges: np.ndarray, integrand: Expr) -> ufl.Form | None:
        """An integral over a set of edges, or None if that is empty."""
        group = id_of_facets(self.shell.mesh, edges)
        return None if group is None else integrand * self.shell.boundary_measure(group)

    def carried_out(self, edges: np.ndarray, along: fd.Function, weights: Expr) -> ufl.Form | None:
        """The integral of the modes of (1 − σ) q·n through some edges, each times a weight."""
        assert self.medium.pores is not None
        outflow = self.medium.pores.edge_flux({TANGENTIAL_FLUX: along})
        return self.over(edges, (1 - self.data.reflection) * fd.dot(outflow, weights))
