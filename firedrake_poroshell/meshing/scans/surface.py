"""A surface of triangles as plain arrays, with its edges, normals and rims."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...x,...x->...", first, second)


def norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """A zero vector stays zero."""
    return vectors / norm(vectors).clip(1e-150)[..., None]


def area_vectors(corners: np.ndarray) -> np.ndarray:
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def plane_axes(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two unit vectors that make a right-handed frame with each normal."""
    first = unit(np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=-1)]))
    return first, np.cross(normals, first)


def graph(pairs: np.ndarray, count: int, weights: np.ndarray | None = None) -> sparse.csr_array:
    """The symmetric matrix of some distinct pairs."""
    weights = np.ones(len(pairs)) if weights is None else weights
    return sparse.csr_array((np.repeat(weights, 2), (pairs.ravel(), pairs[:, ::-1].ravel())), shape=(count, count))


def pieces(pairs: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` things, the number of its connected piece."""
    return connected_components(graph(pairs, count), directed=False)[1]


def graded(values: np.ndarray, points: np.ndarray, pairs: np.ndarray, slope: float) -> np.ndarray:
    """The largest positive values below these that change by at most `slope` times the distance within each pair."""
    count, steps = len(values), slope * norm(points[pairs[:, 0]] - points[pairs[:, 1]])
    # They are the distances from an extra node, which is as far from each point as its value.
    extra = np.column_stack([np.full(count, count), np.arange(count)])
    return dijkstra(graph(np.vstack([pairs, extra]), count + 1, np.append(steps, values)), indices=count)[:count]


@dataclass(frozen=True, eq=False)
class Surface:
    """Side k of triangle t has the number 3 t + k, and runs from its corner k to the next.

    Attributes:
        points: The vertices' positions.
        triangles: Their vertices, counter-clockwise from outside once the surface is mended.
        lines: The ends of the edges that remeshing must follow, which are rims and creases.
    """

    points: np.ndarray
    triangles: np.ndarray
    lines: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=int))

    def moved(self, points: np.ndarray) -> "Surface":
        result = replace(self, points=points)
        vars(result).update({name: vars(self)[name] for name in ("sides", "_edges", "rims") if name in vars(self)})
        return result

    def only(self, kept: np.ndarray) -> "Surface":
        """Some of the triangles, with no unused vertex."""
        triangles = self.triangles[kept]
        is_used = np.bincount(triangles.ravel(), minlength=len(self.points)) > 0
        numbers = np.cumsum(is_used) - 1
        return Surface(self.points[is_used], numbers[triangles], numbers[self.lines])

    def key(self, pairs: np.ndarray) -> np.ndarray:
        """A number for each pair of vertices, whatever their order."""
        return np.minimum(*pairs.T) * len(self.points) + np.maximum(*pairs.T)

    @cached_property
    def sides(self) -> np.ndarray:
        return self.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    @cached_property
    def _edges(self) -> tuple[np.ndarray, ...]:
        keys = self.key(self.sides)
        order = np.argsort(keys, kind="stable")
        is_first = np.diff(keys[order], prepend=-1) > 0
        edge_of = np.empty_like(order)
        edge_of[order] = np.cumsum(is_first) - 1
        ends = np.column_stack([order[is_first], order[np.roll(is_first, -1)]])
        return self.sides[ends[:, 0]], edge_of, ends, np.bincount(edge_of), keys[ends[:, 0]]

    @property
    def edges(self) -> np.ndarray:
        """The ends of each edge, in the direction of its first side."""
        return self._edges[0]

    @property
    def edge_of(self) -> np.ndarray:
        """The edge of each side."""
        return self._edges[1]

    @property
    def edge_sides(self) -> np.ndarray:
        """The first and the last side of each edge. On a rim they are the same."""
        return self._edges[2]

    @property
    def sharing(self) -> np.ndarray:
        """How many triangles each edge has."""
        return self._edges[3]

    def find(self, pairs: np.ndarray) -> np.ndarray:
        """The edge that joins each pair of vertices, or −1."""
        keys, wanted = self._edges[4], self.key(pairs)
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[places] == wanted, places, -1)

    @cached_property
    def is_line(self) -> np.ndarray:
        return np.bincount(self.find(self.lines), minlength=len(self.edges)) > 0

    @cached_property
    def lengths(self) -> np.ndarray:
        return norm(self.points[self.edges[:, 0]] - self.points[self.edges[:, 1]])

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        return graph(self.edges, len(self.points))

    @cached_property
    def touching(self) -> np.ndarray:
        """The pairs of triangles that share an edge."""
        return self.edge_sides[self.sharing == 2] // 3

    @cached_property
    def across(self) -> np.ndarray:
        """The triangle across each side of each triangle. On a rim it is the same one."""
        return (self.edge_sides.sum(axis=1)[self.edge_of] - np.arange(len(self.sides))).reshape(-1, 3) // 3

    @cached_property
    def corners(self) -> np.ndarray:
        return self.points[self.triangles]

    @cached_property
    def centres(self) -> np.ndarray:
        return np.einsum("tcx->tx", self.corners) / 3

    @cached_property
    def vectors(self) -> np.ndarray:
        """Each triangle's area times its normal."""
        return area_vectors(self.corners)

    @cached_property
    def areas(self) -> np.ndarray:
        return norm(self.vectors)

    @cached_property
    def normals(self) -> np.ndarray:
        return unit(self.vectors)

    @cached_property
    def vertex_normals(self) -> np.ndarray:
        return unit(self.at_vertices(self.vectors))

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """At each vertex, the sum of its triangles' values."""
        count = len(self.triangles)
        entries = np.ones(3 * count), self.triangles.ravel(), 3 * np.arange(count + 1)
        return sparse.csc_array(entries, shape=(len(self.points), count)) @ values

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """At each vertex, the mean of its neighbours' values."""
        return ((self.neighbours @ values).T / np.diff(self.neighbours.indptr)).T

    def smooth_normals(self, passes: int, crease: float) -> np.ndarray:
        """The triangles' normals, averaged across the edges that turn by less than `crease` degrees."""
        pairs = self.touching
        pairs = pairs[dot(*self.normals[pairs.T]) > np.cos(np.radians(crease))]
        adjacent, vectors = graph(pairs, len(self.triangles)), self.vectors
        for _ in range(passes):
            vectors = (vectors + adjacent @ vectors) / 4
        return unit(vectors)

    @cached_property
    def rims(self) -> list[np.ndarray]:
        """The vertices round each opening, counter-clockwise as seen from outside the lid that would close it."""
        following = {end: start for start, end in self.edges[self.sharing == 1].tolist()}
        loops = []
        while following:
            loop = [next(iter(following))]
            while (vertex := following.pop(loop[-1])) != loop[0]:
                loop.append(vertex)
            loops.append(np.array(loop))
        return loops

    def lid(self, rim: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The centroid, the outward normal and the area of the flat face that a rim bounds."""
        mean = self.points[rim].mean(axis=0)
        spokes = self.points[rim] - mean
        following = np.roll(spokes, -1, axis=0)
        vectors = np.cross(spokes, following) / 2
        normal, area = unit(vectors.sum(axis=0)), float(norm(vectors.sum(axis=0)))
        return mean + (vectors @ normal) @ (spokes + following) / (3 * area or 1), normal, area

    @cached_property
    def volume(self) -> float:
        """What the surface holds, with a lid on each rim."""
        origin = self.points.mean(axis=0)
        lids = sum(area * (centre - origin) @ normal for centre, normal, area in map(self.lid, self.rims))
        return float(dot(self.centres - origin, self.vectors).sum() + lids) / 3

    def reached(self, allowed: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """Which triangles are joined to the seeds by allowed ones. All three are masks."""
        piece = pieces(self.touching[(allowed | seeds)[self.touching].all(axis=1)], len(allowed))
        return np.isin(piece, piece[seeds])

    def around(self, vertices: np.ndarray) -> np.ndarray:
        """Which triangles have one of these vertices."""
        return np.isin(self.triangles, vertices).sum(axis=1) > 0
