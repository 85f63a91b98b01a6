"""The fluid as the scheme sees it: which nodes lie on a wall or an opening, and the velocity's blocks as scalars."""

from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ....algebra.blocks import BlockMatrix, norm
from ....algebra.constraints import FieldConstraints
from ....algebra.matrices import add, embedded, submatrix
from ....algebra.residual import Residual
from ....geometry.entities import closure, nodes_on
from ....geometry.names import boundary_facets, facet_nodes
from ....internals import owned_nodes
from ....models.core.descriptions import VELOCITY, FluidBlocks, Inertia, InterfaceBlocks, PoreBlocks
from ....models.core.model import Constraint, Model
from ....models.core.residual import Label, Term, terms_of
from ....preconditioners.core.formats import as_aij
from .components import scalar_times


def refusal(reason: str) -> ValueError:
    return ValueError(f"The scheme 'projection' {reason}. Use 'bdf2' or 'backward_euler'.")


def _is_of_fluid(model: Model, term: Term) -> bool:
    return term.row == VELOCITY or bool({*model.iterates[VELOCITY]} & {*term.form.coefficients()})


def inertia_of(model: Model) -> Inertia:
    """That of the model's fluid, if the scheme can take the model."""
    fluids, pores = model.all_blocks_of(FluidBlocks), model.blocks_of(PoreBlocks)
    if not fluids:
        raise refusal(f"is for a free fluid, and a {type(model).__name__} has none")
    if len(fluids) > 1:
        raise refusal("takes one fluid, not a second one outside the wall")
    if (inertia := fluids[0].inertia) is None:
        raise refusal("needs a fluid that has a density")
    if pores is not None and pores.fills_a_volume:
        raise refusal("takes a shell for a wall, not a solid")
    if any(model.energy is None or _is_of_fluid(model, term) for term in terms_of(model, Label.NONLINEAR)):
        raise refusal("has no place for the model's nonlinear terms")
    for term in terms_of(model, Label.ASYMMETRIC | Label.LAGGED):
        if (term.row, term.column) != (VELOCITY, VELOCITY):
            raise refusal(f"takes {term.kind} terms only in the velocity")
    return inertia


class FluidNodes:
    """Masks are over the velocity's owned nodes.

    Attributes:
        given: The constraints of the fluid's own conditions.
        off_wall: Those, and the wetted nodes held too.
        is_open: On a boundary that has a traction or an outlet's circuit, and not on the wall.
        is_outer: On the boundary or on the wall.
        slips: Whether there is a wall that holds the fluid only by friction.
    """

    def __init__(self, model: Model) -> None:
        self.inertia, self.space, self.comm = inertia_of(model), model.spaces[VELOCITY], model.comm
        self.dimension, mesh, wall = self.space.block_size, self.space.mesh(), model.blocks_of(InterfaceBlocks)
        walls, self.slips = [] if wall is None else [wall.facets[VELOCITY]], wall is not None and wall.is_permeable
        wetted, owned = (
            facet_nodes(self.space, walls) if walls else np.zeros(0, int),
            np.arange(owned_nodes(self.space)),
        )
        openings = boundary_facets(mesh, ["on_boundary"]) & ~boundary_facets(mesh, [*self.inertia.held, *walls])
        self.has_wall, self.is_wetted = bool(walls), np.isin(owned, wetted)
        self.is_open = np.isin(owned, nodes_on(self.space, closure(mesh, openings, self.dimension - 1)))
        self.is_open &= ~self.is_wetted
        self.is_outer = self.is_wetted | np.isin(owned, facet_nodes(self.space, "on_boundary"))
        self._own = model.constraints_on(VELOCITY)
        self.given, self.off_wall = FieldConstraints(self.space, self._own), self.holding(self.is_wetted)

    def holding(self, is_held: np.ndarray) -> FieldConstraints:
        homogeneous = [Constraint(VELOCITY, own.nodes, own.directions) for own in self._own]
        return FieldConstraints(self.space, [*homogeneous, Constraint(VELOCITY, np.flatnonzero(is_held))])

    def spread(self, nodal: np.ndarray) -> np.ndarray:
        """The same for each component."""
        return np.repeat(nodal, self.dimension)

    def vector(self, nodal: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(np.array(nodal, dtype=float), (len(nodal), None), comm=self.comm)

    @property
    def scalars(self) -> fd.FunctionSpace:
        return fd.FunctionSpace(self.space.mesh(), self.space.ufl_element().sub_elements[0])


class VelocityBlocks:
    """The symmetric terms of the velocity with itself, for the present data.

    Attributes:
        mass: That of one component, with the density.
        viscous: The mean over the components of the damping, a wall's friction included.
        friction: The diagonal of that friction, by node.
        outer_inertia: The inertia among the outer nodes, and so for the damping.
    """

    def __init__(self, residual: Residual, nodes: FluidNodes) -> None:
        self._nodes = nodes
        inertia, self.damping = (
            residual.matrix(Label.INERTIAL).among([VELOCITY]),
            residual.matrix(Label.DISSIPATIVE).among([VELOCITY]),
        )
        self.mass, self.outer_inertia = self._reduced(inertia)
        self.viscous, self.outer_damping = self._reduced(self.damping)
        self.masses = self.mass.getDiagonal().array_r.copy()
        self.root_masses = nodes.spread(np.sqrt(self.masses))
        friction = residual.wall_friction().among([VELOCITY]).diagonal()
        self.friction = nodes.is_wetted * friction.get(VELOCITY, np.zeros(nodes.dimension)).reshape(
            -1, nodes.dimension
        ).mean(axis=1)
        probe = np.random.default_rng(0).random(nodes.dimension * len(self.masses))
        momentum = (inertia @ {VELOCITY: probe})[VELOCITY]
        if norm(nodes.comm, momentum - self.momentum(probe)) > 1e-9 * norm(nodes.comm, momentum):
            raise refusal("needs a fluid whose inertia is the same in all directions")
        if len(inertia.terms) == 1:
            scalar = partial(scalar_times, self.mass, dimension=nodes.dimension)
            residual.linear_terms.multiply_by(inertia.terms[0].block, scalar)

    def momentum(self, velocity: np.ndarray) -> np.ndarray:
        return scalar_times(self.mass, velocity, self._nodes.dimension)

    def _reduced(self, blocks: BlockMatrix) -> tuple[PETSc.Mat, PETSc.Mat]:
        nodes, scalars, outers = self._nodes, [], []
        is_outer, components = nodes.spread(nodes.is_outer), np.arange(len(nodes.given.is_free)) % nodes.dimension
        for term in blocks.terms:
            whole = as_aij(term.block)
            parts = [submatrix(whole, components == i, components == i) for i in range(nodes.dimension)]
            scalars.append(_sum([(term.weight / nodes.dimension, part) for part in parts]))
            outers.append((term.weight, submatrix(whole, is_outer, is_outer)))
            if whole is not term.block:
                whole.destroy()
        return _sum([(1, scalar) for scalar in scalars]), embedded(_sum(outers), is_outer)


def _sum(terms: list[tuple[float, PETSc.Mat]]) -> PETSc.Mat:
    """In the first matrix. The others are destroyed."""
    (weight, total), *others = terms
    total.scale(weight)
    for weight, matrix in others:
        add(total, matrix, weight)
        matrix.destroy()
    return total
