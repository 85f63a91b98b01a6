"""The frame that each edge carries, and the kink between it and a cell.

An edge's frame is turned by the least rotation that takes its tangent T to the present one t, and then about t by the
angle θ = `edge_rotation`·T. Cells that meet at a crease or a junction share both turns, so they keep their angles.

The least rotation is singular where t = −T. So an edge that has turned by over about 100° is *flipped*: its frame first
makes a half turn that reverses T. The displacement alone says which edges are flipped, so a state needs no history.

Indices are those of `edge_strains`.
"""

from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from ....geometry.entities import basis_at, cell_entities, cell_values, scalar_element
from ....geometry.names import Where, select
from ....geometry.quadrature import CORNERS, EDGE_VECTORS
from ....internals import owned_cells
from ..edge_strains import Frame, edge_rule
from ..hybrid_element import HybridElement

FLIPPED = -0.2
"""The cosine of the turn at which an edge flips."""
AXES = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
"""The half turn is about the one that is most nearly normal to the edge. No usual mesh makes a tie between these."""


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Along the last axis, which is kept."""
    return np.asarray(np.einsum("...x,...x->...", a, b)[..., None])


def unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.sqrt(dot(vectors, vectors)))


class Edges:
    """The undeformed edges of each cell, at as many points as θ has values. So θ is free at each of them."""

    def __init__(self, element: HybridElement) -> None:
        self._mesh, self._count, spaces = element.surface.mesh, element.degree, element.shell.spaces
        self.rule, self.on_edge = rule, on_edge = edge_rule(element.degree)
        frame, vectors = Frame.of(element.position, rule), on_edge.T @ EDGE_VECTORS
        self.sign = cell_values(element.surface.signs)[: owned_cells(self._mesh)]
        self.tangent, self.normal = np.einsum("qa,cqax->cqx", vectors, frame.tangents), self.sign * frame.normal
        self.conormal, self.length = np.cross(self.tangent, self.normal), np.sqrt(dot(self.tangent, self.tangent))
        gradients = rule.basis(spaces["displacement"]).gradients
        self.along = np.einsum("qa,anq->qn", vectors, gradients)
        self.across = np.einsum("cqax,cqx,anq->cqn", frame.duals, self.conormal, gradients, optimize=True)
        self.turns = np.einsum("qa,anq->qn", vectors, rule.basis(spaces["edge_rotation"]).values)
        corners = basis_at(scalar_element(spaces["displacement"]), CORNERS).T
        self._ends = corners[[2, 0, 1]] - corners[[1, 2, 0]]
        self._chords = self._ends @ frame.nodes
        self._axes = AXES[np.abs(self._chords @ AXES.T).argmin(axis=2)]
        self._may_flip = np.ones(self._chords.shape[:2], dtype=bool)

    def among(self, where: Where) -> np.ndarray:
        """A mask by cell and edge."""
        return np.asarray(select(self._mesh, 1, where)[cell_entities(self._mesh, 1)[: len(self._chords)]])

    def mirror(self, where: Where, normal: np.ndarray) -> None:
        """Make θ = 0 keep some edges' frames in a plane, flipped or not."""
        self._axes[self.among(where)] = normal

    def clamp(self, where: Where) -> None:
        self._may_flip &= ~self.among(where)

    def flipped(self, displacement: np.ndarray) -> np.ndarray:
        cosines = dot(unit(self._chords), unit(self._chords + self._ends @ displacement))[..., 0]
        return np.asarray(self._may_flip & (cosines < FLIPPED))

    def start(self, flipped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit tangent and normal from which the least rotation starts."""
        tangent = self.tangent / self.length
        if not flipped.any():
            return tangent, self.normal
        is_flipped, axis = (np.repeat(values, self._count, axis=1) for values in (flipped[..., None], self._axes))
        axis = unit(np.where(is_flipped, axis - dot(axis, tangent) * tangent, self.normal))
        return np.where(is_flipped, -tangent, tangent), 2 * dot(axis, self.normal) * axis - self.normal

    def values_of(self, angles: np.ndarray) -> np.ndarray:
        """The `edge_rotation` on each cell that has some angles at the points."""
        return np.asarray((angles * self.length)[..., 0] @ np.linalg.inv(self.turns).T)


class EdgeFrames:
    """The edges in a deformation. The unknowns of a cell are its displacement, and then its `edge_rotation`.

    Attributes:
        director: The cell's undeformed normal, as the edge's frame carries it.
        kinks: The product of that with the position's derivative across the edge. It is the sine of the kink times the
            stretch across the edge, which makes the work of the moments exact at any stretch.
    """

    def __init__(self, edges: Edges, displacement: np.ndarray, rotation: np.ndarray, flipped: np.ndarray) -> None:
        self._edges, self.flipped = edges, flipped
        self._start, normal = start, normal = edges.start(flipped)
        tangent, self._across = edges.tangent + edges.along @ displacement, edges.conormal + edges.across @ displacement
        self._length = np.sqrt(dot(tangent, tangent))
        self._tangent = tangent = tangent / self._length
        self._nearness = 1 + dot(start, tangent)
        self.angles = (rotation @ edges.turns.T)[..., None] / edges.length
        turned = np.cos(self.angles) * normal + np.sin(self.angles) * np.cross(start, normal)
        self.director = turned - dot(turned, tangent) / self._nearness * (start + tangent)
        self._conormal = np.cross(tangent, self.director)
        self.kinks = dot(self._across, self.director)[..., 0]

    @property
    def is_folded(self) -> np.ndarray:
        """Whether each cell lies on the wrong side of one of its edges."""
        return np.asarray((dot(self._across, self._conormal) <= 0).any(axis=(1, 2)))

    @property
    def kink_angles(self) -> np.ndarray:
        """They grow with θ, one for one."""
        return np.asarray(np.arctan2(self.kinks[..., None], dot(self._across, self._conormal)))

    def angles_to(self, directions: np.ndarray) -> np.ndarray:
        """The θ that turns the directors towards some directions, by at most half a turn from their own."""
        return np.asarray(self.angles + np.arctan2(dot(directions, self._conormal), dot(directions, self.director)))

    def _variation(self, across: np.ndarray | None, along: np.ndarray, turn: np.ndarray | float = 0.0) -> np.ndarray:
        """That of across · ∂x/∂ν + along · t / |t| + turn θ, with these factors held, by cell, point and unknown."""
        edges = self._edges
        nodal = edges.along[..., None] * (along / self._length)[:, :, None]
        if across is not None:
            nodal += edges.across[..., None] * across[:, :, None]
        flat = nodal.reshape(*nodal.shape[:2], 3 * nodal.shape[2])
        return np.concatenate([flat, turn / edges.length * edges.turns], axis=2)

    @cached_property
    def _drift(self) -> np.ndarray:
        """The least rotation spins about the tangent by the product of this with the tangent's change."""
        return np.asarray(np.cross(self._tangent, self._start) / self._nearness)

    @cached_property
    def gradients(self) -> np.ndarray:
        """Those of the kinks."""
        width, skew = dot(self._across, self._conormal), dot(self._across, self._tangent)
        return self._variation(self.director, width * self._drift - skew * self.director, width)

    def curvature_factors(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L and R such that the second derivative of weights · kinks is LᵀR + RᵀL on each cell."""
        t, d, e = self._tangent, self.director, self._conormal
        skew, kink, width = (dot(self._across, axis) for axis in (t, d, e))
        pairs = [
            (
                self._variation(e, -kink / 2 * self._drift - skew * e, -kink / 2),
                self._variation(None, self._drift, 1.0),
            ),
            (self._variation(-t, skew * t - kink / 2 * d - width / 2 * e), self._variation(None, d)),
            (
                self._variation(None, -width / 2 * (t + (t + self._start) / self._nearness)),
                self._variation(None, self._drift),
            ),
        ]
        return (
            np.concatenate([weights[..., None] * left for left, _ in pairs], axis=1),
            np.concatenate([right for _, right in pairs], axis=1),
        )
