"""Splits, collapses and flips of many edges at once. Each keeps a surface's topology and its lines."""

import numpy as np

from .surface import Surface, area_vectors, dot, norm, unit

LONG, SHORT = 4 / 3, 4 / 5
"""Edges are split above the first multiple of their size, and collapsed below the second (Botsch and Kobbelt)."""


def split(surface: Surface, marked: np.ndarray, shares: np.ndarray | float = 0.5) -> Surface:
    """Put a vertex on each marked edge, at a share of its length. The new vertices come last."""
    start, end = surface.points[surface.edges[marked].T]
    points = np.vstack([surface.points, start + np.reshape(shares, (-1, 1)) * (end - start)])
    new = np.where(marked, len(surface.points) + np.cumsum(marked) - 1, -1)
    triangles, middles, done = surface.triangles, new[surface.edge_of].reshape(-1, 3), []
    while len(triangles):
        is_whole = (middles < 0).all(axis=1)
        done.append(triangles[is_whole])
        triangles, middles = triangles[~is_whole], middles[~is_whole]
        lengths = norm(points[triangles] - points[np.roll(triangles, -1, axis=1)])
        turns = (np.where(middles < 0, -1, lengths).argmax(axis=1)[:, None] + np.arange(3)) % 3
        (a, b, c), (ab, bc, ca) = (np.take_along_axis(rows, turns, axis=1).T for rows in (triangles, middles))
        none = np.full_like(a, -1)
        triangles, middles = np.hstack([[a, ab, c], [ab, b, c]]).T, np.hstack([[none, none, ca], [none, bc, none]]).T
    cut, kept = surface.is_line & marked, surface.is_line & ~marked
    halves = [np.column_stack([ends, new[cut]]) for ends in surface.edges[cut].T]
    return Surface(points, np.vstack(done), np.vstack([surface.edges[kept], *halves]))


def collapse(surface: Surface, sizes: np.ndarray, random: np.random.Generator) -> tuple[Surface, np.ndarray]:
    """Merge some vertices, no two of them neighbours, into one that is too near. Returns the sizes that are left."""
    count, points = len(surface.points), surface.points
    ratios = surface.lengths / sizes[surface.edges].mean(axis=1)
    edges = np.tile(np.flatnonzero(ratios < SHORT), 2)
    gone, kept = np.vstack([surface.edges[ratios < SHORT], surface.edges[ratios < SHORT, ::-1]]).T
    lines = np.bincount(surface.lines.ravel(), minlength=count)
    is_free = (lines[gone] == 0) | ((lines[gone] == 2) & surface.is_line[edges])
    # Each vertex tries one edge. Chance varies that, or it would try the same bad one for ever.
    order = np.argsort(ratios[edges] * random.uniform(1, 2, len(edges)), kind="stable")
    order = order[is_free[order]]
    order = order[np.unique(gone[order], return_index=True)[1]]
    gone, kept, edges = gone[order], kept[order], edges[order]
    target = np.full(count, -1)
    target[gone] = kept

    is_fit = ~_spoils(surface, sizes, target, lines > 0)[gone]
    # Any further neighbour that the ends share would pinch the surface.
    is_fit &= (surface.neighbours[gone] * surface.neighbours[kept]).sum(axis=1) == surface.sharing[edges]
    ranks = np.full(count, np.inf)
    ranks[gone[is_fit]] = (ratios[edges] * random.uniform(1, 2, len(edges)) + 1e-9 * random.random(len(edges)))[is_fit]
    gone = _independent(surface, ranks)
    # Two merges may not make the same new edge.
    rows, others = (surface.neighbours[gone] > surface.neighbours[target[gone]]).nonzero()
    is_new = others != target[gone[rows]]
    rows, others = rows[is_new], others[is_new]
    first = np.unique(surface.key(np.column_stack([target[gone[rows]], others])), return_index=True)[1]
    gone = np.delete(gone, np.delete(rows, first))

    numbers = np.arange(count)
    numbers[gone] = target[gone]
    triangles, ends = numbers[surface.triangles], numbers[surface.lines]
    merged = Surface(points, triangles, ends[ends[:, 0] != ends[:, 1]])
    return merged.only((triangles != np.roll(triangles, 1, axis=1)).all(axis=1)), np.delete(sizes, gone)


def _spoils(surface: Surface, sizes: np.ndarray, target: np.ndarray, is_on_line: np.ndarray) -> np.ndarray:
    """Whether moving each vertex to its target would turn a triangle over, or make an edge too long."""
    points, count = surface.points, len(surface.points)
    triangles, corners = np.nonzero(target[surface.triangles] >= 0)
    old, second, third = (surface.triangles[triangles, (corners + k) % 3] for k in range(3))
    new = target[old]
    normals = unit(area_vectors(points[np.column_stack([new, second, third])]))
    is_upright = dot(normals, surface.normals[triangles]) > 0.7
    # A rough triangle's own normal means little.
    is_upright |= ~is_on_line[old] & (dot(normals, surface.vertex_normals[old]) > 0.7)
    is_bad = ~is_upright
    for other in (second, third):
        limits = np.maximum(LONG * (sizes[new] + sizes[other]) / 2, norm(points[old] - points[other]))
        # Slivers far longer than the size must merge sideways, or splitting them would multiply them.
        is_bad |= (norm(points[new] - points[other]) > limits) & (norm(points[old] - points[new]) > limits / 4)
    return np.bincount(old[is_bad & (new != second) & (new != third)], minlength=count) > 0


def _independent(surface: Surface, ranks: np.ndarray) -> np.ndarray:
    """Vertices of finite rank, the lowest first, of which no two are neighbours."""
    chosen, matrix = [], surface.neighbours
    for _ in range(3):
        wins = ranks < np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1])
        chosen.append(np.flatnonzero(wins))
        ranks = np.where(wins | (matrix @ wins > 0), np.inf, ranks)
    return np.concatenate(chosen)


def flip(surface: Surface, sizes: np.ndarray) -> Surface:
    """Turn some edges that fail Delaunay's test, at most one in each triangle."""
    edges = np.flatnonzero((surface.sharing == 2) & ~surface.is_line)
    sides, points = surface.edge_sides[edges], surface.points
    quads = np.column_stack([surface.edges[edges], surface.triangles[sides // 3, (sides + 2) % 3]])
    a, b, c, d = points[quads.T]
    # The two angles opposite the edge add up to over π just if their cosines have a negative sum.
    gains = -dot(unit(a - c), unit(b - c)) - dot(unit(a - d), unit(b - d))
    order = np.flatnonzero(gains > 1e-3)
    order = order[np.argsort(-gains[order], kind="stable")]
    quads, pairs = quads[order], sides[order] // 3
    a, b, c, d = points[quads.T]
    first, second = unit(np.cross(d - a, c - a)), unit(np.cross(c - b, d - b))
    is_fit = dot(first, second) > np.minimum(dot(*surface.normals[pairs.T]), 0.5)
    is_fit &= np.abs(dot(unit(np.cross(b - a, d - c)), c - a)) < 0.3 * sizes[quads[:, 0]]
    is_fit &= (surface.find(quads[:, 2:]) < 0) & (quads[:, 2] != quads[:, 3])
    quads, pairs = quads[is_fit], pairs[is_fit]
    ranks, best = np.arange(len(pairs))[:, None], np.full(len(surface.triangles), len(pairs))
    np.minimum.at(best, pairs, ranks)
    wins = np.flatnonzero((best[pairs] == ranks).all(axis=1))
    wins = wins[np.unique(surface.key(quads[wins, 2:]), return_index=True)[1]]
    if not len(wins):
        return surface
    triangles = surface.triangles.copy()
    triangles[pairs[wins]] = quads[wins][:, [(0, 3, 2), (1, 2, 3)]]
    return Surface(points, triangles, surface.lines)
