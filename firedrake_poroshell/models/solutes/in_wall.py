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
from ..core.terms import Fields
from ..materials.section import summed
from .conditions import Concentration, Condition, Filtrate, Impermeable, Skin
from .depths import Column
from .medium import Medium

FACE_DEPTHS = {"inner": 0, "outer": -1}


@dataclass
class WallData:
    """What a `Solute` was given for one layer of its wall."""

    diffusivity: Expr
    reflection: Expr
    porosity: Expr
    uptake: Expr
    source: Expr
    initial: Expr
    partition: Expr

    @property
    def passed(self) -> Expr:
        """What the seepage carries, per unknown."""
        return (1 - self.reflection) * self.partition


class InWall:
    """The terms of ∂(porosity c)/∂t + div((1 − σ) q c − D ∇c) + uptake c = source.

    The unknown is c over the layer's partition coefficient, which is continuous.

    Attributes:
        name: That of the field with the values at all the depths.
        faces: The condition on each free face.
        columns: For each layer. Its components give each vertex its area, and the integrals over that of the share
            that is held back, D/e, the pores' volume, the uptake and the source.
        membranes: The same for the skin on some faces, up to its permeance.
        diffusion: Along each layer.
        convection: By the one mode of the tangential flux that the Constant `mode` picks.
        given: The set of the edges with a given concentration.
        passing: That of the edges through which the pore fluid carries the solute.
    """

    def __init__(
        self,
        model: Model,
        name: str,
        medium: Medium,
        intervals: int,
        faces: dict[str, Condition],
        skins: dict[str, Skin],
        edges: Sequence[Concentration | Impermeable],
        data: Sequence[WallData],
    ) -> None:
        assert medium.shell is not None
        self.name, self.medium, self.skins, self.data, self.shell = name, medium, skins, data, medium.shell
        self.column = Column(intervals, len(data), skins)
        self.faces = {face: Concentration(face, 0.0) for face in medium.free_faces} | faces
        mesh = self.shell.mesh
        self.space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(self.column))
        self._add_conditions(model, edges)
        self.given = boundary_facets(mesh, [c.where for c in edges if isinstance(c, Concentration)])
        closed = boundary_facets(mesh, [c.where for c in edges if isinstance(c, Impermeable)])
        self.passing = boundary_facets(mesh, [] if medium.pores is None else medium.pores.open_edges) & ~closed

        dx = fd.dx(domain=mesh, degree=4)
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=6))
        c, v = fd.TrialFunction(medium.wall_space), fd.TestFunction(medium.wall_space)
        self.columns, self.diffusion = [], []
        for own, layer in zip(data, self.shell.section.layers, strict=True):
            e, held = layer.thickness, own.partition * layer.thickness
            densities = [1, 1 - own.passed, own.partition * own.diffusivity / e, own.porosity * held, own.uptake * held]
            self.columns.append(fd.dot(fd.as_vector([*densities, own.source * e]), test) * dx)
            self.diffusion.append(own.diffusivity * held * fd.dot(fd.grad(c), fd.grad(v)) * dx)
        self.membranes = {
            face: fd.dot(fd.as_vector([1, skin.reflection, skin.permeance, 0, 0, 0]), test) * dx
            for face, skin in skins.items()
        }
        if medium.along is not None:
            self.mode = fd.Constant(np.eye(medium.along.ufl_shape[0])[0])
            flux = fd.cross(self.shell.surface.normal, fd.dot(self._passed(self.mode), medium.along))
            self.convection = -c * fd.dot(flux, fd.grad(v)) * dx
            if (leaving := self.carried_out(self.passing, medium.along, self.mode * c * v)) is not None:
                self.convection += leaving

    def _passed(self, weights: Expr) -> Expr:
        """Weights on the modes of the tangential flux, times what the seepage carries in their layers."""
        assert self.medium.pores is not None
        layers = zip(self.data, self.medium.pores.layers, strict=True)
        return fd.elem_mult(
            fd.as_vector([own.passed for own, layer in layers for _ in range(layer.count_along)]), weights
        )

    @property
    def flux_shares(self) -> np.ndarray:
        """For each mode of the tangential flux, each depth's part of its mean through its layer."""
        pores = self.medium.pores
        assert pores is not None
        shares = self.column.depths.in_slabs(pores.modes.pressure).T
        return np.vstack([self.column.placed(i, shares[: layer.count_along]) for i, layer in enumerate(pores.layers)])

    def mean(self, layers: Sequence[int], fields: Fields) -> Expr:
        """Of the concentration, through some layers."""
        column, thicknesses = self.column, [layer.thickness for layer in self.shell.section.layers]
        means = {i: fd.dot(fd.Constant(column.placed(i, column.depths.shares)), fields[self.name]) for i in layers}
        amounts = [thicknesses[i] * self.data[i].partition * mean for i, mean in means.items()]
        return summed(amounts) / summed([thicknesses[i] for i in layers])

    @property
    def initial(self) -> Expr:
        """Where two layers meet, it is weighted so as to keep the amount."""
        column, amounts, rooms = self.column, [], []
        for i, (own, layer) in enumerate(zip(self.data, self.shell.section.layers, strict=True)):
            reach = column.placed(i, np.ones(len(column.depths)))
            reach[[0, -1]] = i == 0, i == len(self.data) - 1
            rooms.append(own.porosity * own.partition * layer.thickness * fd.Constant(reach))
            amounts.append(own.initial * rooms[-1])
        return fd.elem_div(summed(amounts), summed(rooms))

    def _add_conditions(self, model: Model, edges: Sequence[Concentration | Impermeable]) -> None:
        require_apart(self.shell.mesh, [c.where for c in edges], "Give each edge one condition on the solute.")
        count, everywhere = len(self.column), np.arange(local_nodes(self.space))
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
        return self.over(edges, fd.dot(self.medium.pores.edge_flux(along), self._passed(weights)))
