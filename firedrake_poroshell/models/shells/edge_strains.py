"""The hybrid element's strains, as a dense matrix on each cell.

They are integrated with arrays, on the reference cell. UFL cannot differentiate an argument there: it goes through the
Jacobian's pseudo-inverse and the derivative of that, which would add half to the time that a vessel takes to compile.

Indices: c cell, q point, i edge, m node of the strain, n node of an unknown, x direction in space,
a and b directions in the reference cell.
"""

from functools import cache, cached_property

import FIAT
import firedrake as fd
import numpy as np
from finat.quadrature import make_quadrature

from ...geometry.entities import cell_values, scalar_element
from ...geometry.quadrature import EDGE_VECTORS, rim_rule
from ...internals import owned_cells


class Basis:
    """An element's basis functions and their derivatives at some points, indexed last by node and point.

    Attributes:
        values: Indexed first by component, if the element has any.
        gradients: Indexed first by direction.
        hessians: The second derivatives along the edge vectors, indexed first by edge.
    """

    def __init__(self, element: FIAT.FiniteElement, points: np.ndarray) -> None:
        table = {key: np.moveaxis(values, 0, -2) for key, values in element.tabulate(2, points).items()}
        self.values, self.gradients = table[0, 0], np.array([table[1, 0], table[0, 1]])
        second = np.array([[table[2, 0], table[1, 1]], [table[1, 1], table[0, 2]]])
        self.hessians = np.einsum("ia,ib,ab...->i...", EDGE_VECTORS, EDGE_VECTORS, second)


class Rule:
    """Quadrature points and their weights, and the spaces' bases there."""

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        self.points, self.weights = points, weights
        self._bases: dict[object, Basis] = {}

    def basis(self, space: fd.FunctionSpace) -> Basis:
        element = space.ufl_element()
        if element not in self._bases:
            self._bases[element] = Basis(scalar_element(space), self.points)
        return self._bases[element]


@cache
def inside_rule(degree: int) -> Rule:
    rule = make_quadrature(FIAT.ufc_simplex(2), degree)
    return Rule(rule.point_set.points, rule.weights)


@cache
def edge_rule(points_per_edge: int) -> tuple[Rule, np.ndarray]:
    """The rule, and for each edge and point whether the point lies on the edge."""
    return Rule(*rim_rule(points_per_edge)), np.repeat(np.eye(3), points_per_edge, axis=1)


def cell_nodes(position: fd.Function) -> np.ndarray:
    """Each owned cell's nodes from its first one, so that a cell far from the origin loses no digits."""
    nodes = cell_values(position)[: owned_cells(position.function_space().mesh())]
    return nodes - nodes[:, :1]


class Frame:
    """A surface's local geometry at the points of a rule, indexed first by cell and point."""

    def __init__(self, nodes: np.ndarray, basis: Basis) -> None:
        self.nodes, self._basis = nodes, basis
        self.tangents = self._derivatives(self._basis.gradients)
        first, second = self.tangents[:, :, 0], self.tangents[:, :, 1]
        area_vector = np.cross(first, second)
        self.area = np.linalg.norm(area_vector, axis=2)
        self.normal = area_vector / self.area[..., None]
        self.duals = np.stack([np.cross(second, self.normal), np.cross(self.normal, first)], axis=2)
        self.duals /= self.area[..., None, None]

    @classmethod
    def of(cls, position: fd.Function, rule: Rule) -> "Frame":
        return cls(cell_nodes(position), rule.basis(position.function_space()))

    def _derivatives(self, table: np.ndarray) -> np.ndarray:
        return np.tensordot(self.nodes, table, (1, 1)).transpose(0, 3, 2, 1)

    @cached_property
    def bends(self) -> np.ndarray:
        """The position's second derivative along each edge vector."""
        return self._derivatives(self._basis.hessians)

    @cached_property
    def christoffels(self) -> np.ndarray:
        """Γᵃ(t, t) for each edge vector t, indexed last by edge and a."""
        return self.bends @ self.duals.swapaxes(2, 3)


def regge_products(strain_space: fd.FunctionSpace, position: fd.Function, degree: int) -> np.ndarray:
    """The Regge interpolation of the product of two basis functions' gradients, indexed by m, i and their nodes.

    Each extension keeps its moments along its own edge, and those of one degree less over the cell, which a derivative
    across that edge reaches.
    """
    inside, (rim, on_edge) = inside_rule(max(3 * degree - 4, 0)), edge_rule(degree + 1)
    across = np.einsum("ia,amq->imq", np.roll(EDGE_VECTORS, 1, axis=0), inside.basis(strain_space).gradients)
    along = on_edge[:, None] * rim.basis(strain_space).values
    moments = np.concatenate([across * inside.weights, along * rim.weights], axis=2)
    values = np.concatenate([rule.basis(strain_space).values for rule in (inside, rim)], axis=1)
    interpolation = np.linalg.solve(moments @ values.T, moments)

    gradients = np.concatenate([rule.basis(position.function_space()).gradients for rule in (inside, rim)], axis=2)
    stretch = np.tensordot(EDGE_VECTORS, gradients, 1)
    return np.asarray(np.einsum("imq,inq,ikq->mink", interpolation, stretch, stretch))


def membrane_matrices(strain_space: fd.FunctionSpace, position: fd.Function, degree: int) -> dict[str, np.ndarray]:
    """The interpolated membrane strain, indexed by cell, m, i, n and x."""
    return {"displacement": regge_products(strain_space, position, degree) @ cell_nodes(position)[:, None, None]}


def bending_matrices(
    strain_space: fd.FunctionSpace,
    spaces: dict[str, fd.FunctionSpace],
    position: fd.Function,
    signs: fd.Function,
    degree: int,
    quadrature_degree: int,
) -> dict[str, np.ndarray]:
    """Each unknown's share of the lifted curvature, indexed by cell, m, i, n and, for the displacement, x.

    That is χ inside the cell, plus the angle by which the cell's rim turns against the edge's own rotation.
    """
    mesh, inside, (rim, on_edge) = strain_space.mesh(), inside_rule(quadrature_degree), edge_rule(degree + 1)
    middle, border = Frame.of(position, inside), Frame.of(position, rim)
    sign = cell_values(signs)[: owned_cells(mesh)]
    edge = on_edge.T @ EDGE_VECTORS
    tangent = np.einsum("qa,cqax->cqx", edge, border.tangents)
    conormal = sign * np.cross(tangent, border.normal)
    inside_weight = inside.weights / middle.area
    rim_weight = sign * (rim.weights / (tangent**2).sum(axis=2))[..., None] * (1 - on_edge.T)

    def integral(rule: Rule, factors: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Σ factors[c, q, a, ...] table[a, n, q] τ[m, q], indexed by cell, the factors' other indices, m and n."""
        return np.tensordot(
            factors, np.einsum("anq,mq->qamn", table, rule.basis(strain_space).values), ((1, 2), (0, 1))
        )

    def inside_factors(frame: Frame) -> np.ndarray:
        """Those of a covector's components, then of its derivatives along the edges, in its covariant derivative."""
        plain = np.broadcast_to(np.eye(3), (*inside_weight.shape, 3, 3))
        return inside_weight[..., None, None] * np.concatenate([-frame.christoffels.swapaxes(2, 3), plain], axis=2)

    def rim_factors(frame: Frame) -> np.ndarray:
        """Those of a covector's components in its product with the conormal."""
        return np.einsum("cqax,cqx->cqa", frame.duals, conormal)[..., None] * rim_weight[:, :, None]

    u, u_on_rim = (rule.basis(spaces["displacement"]) for rule in (inside, rim))
    normal, rim_normal = ((sign * frame.normal)[:, :, None, None] for frame in (middle, border))
    curvature = integral(inside, inside_factors(middle)[..., None] * -normal, np.concatenate([u.gradients, u.hessians]))
    kink = integral(rim, rim_factors(border)[..., None] * rim_normal, u_on_rim.gradients)
    turn = np.einsum("qa,anq->nq", edge, rim.basis(spaces["edge_rotation"]).values)
    sources = {"displacement": curvature + kink, "edge_rotation": integral(rim, rim_weight[:, :, None], turn[None])}
    if "shear_strain" in spaces:
        # Nédélec elements are mapped by the mesh's own coordinates, which need not be the position.
        s, s_on_rim = (rule.basis(spaces["shear_strain"]) for rule in (inside, rim))
        table = np.concatenate([s.values, np.einsum("ia,ib,abnq->inq", EDGE_VECTORS, EDGE_VECTORS, s.gradients)])
        change = integral(inside, inside_factors(Frame.of(mesh.coordinates, inside)), table)
        sources["shear_strain"] = change - integral(rim, rim_factors(Frame.of(mesh.coordinates, rim)), s_on_rim.values)

    inverse = inverse_mass(inside.basis(strain_space).values, inside_weight)
    return {name: _times(inverse, source) for name, source in sources.items()}


def inverse_mass(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """That of each cell, for a basis at some points and their weights in each cell."""
    return np.linalg.inv(np.tensordot(weights, np.einsum("mq,nq->qmn", values, values), 1))


def _times(inverse: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Apply a matrix to the index m of source[c, i, (x,) m, n], and put the indices in the order c, m, i, n, (x)."""
    if source.ndim == 4:
        return (inverse[:, None] @ source).transpose(0, 2, 1, 3)
    return (inverse[:, None, None] @ source).transpose(0, 3, 1, 4, 2)
