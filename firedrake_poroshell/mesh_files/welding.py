"""Joins points that a file lists more than once. Elsewhere, points that coincide mark a slit, and stay apart."""

import numpy as np

from .contents import FileContents, point_tree, unique_rows


def weld_loose_cells(contents: FileContents, tolerance: float = 0.0) -> FileContents:
    """Join the cells if each has points of its own, as in STL. The tolerance is relative to the largest coordinate."""
    used = [block.nodes.ravel() for block in contents.of_dimension(contents.dimension)]
    return weld_all(contents, tolerance) if used and np.bincount(np.concatenate(used)).max() == 1 else contents


def weld_all(contents: FileContents, tolerance: float) -> FileContents:
    first, places = _places(contents.points, tolerance)
    _replace_points(contents, first[places])
    return contents


def joined(pieces: list[FileContents]) -> FileContents:
    """One mesh from the pieces that a parallel program wrote."""
    if len(pieces) == 1:
        return pieces[0]
    sizes = [len(piece.points) for piece in pieces]
    for piece, start in zip(pieces, np.cumsum([0, *sizes]), strict=False):
        for block in piece.blocks:
            block.nodes = block.nodes + start
    points = np.concatenate([np.empty((0, 3)), *(piece.points for piece in pieces)])
    remarks = list(dict.fromkeys(remark for piece in pieces for remark in piece.remarks))
    return weld_pieces(FileContents(points, [b for piece in pieces for b in piece.blocks], remarks=remarks), sizes)


def weld_pieces(contents: FileContents, sizes: list[int]) -> FileContents:
    """Join the points that pieces of these sizes share."""
    (first, places), owners = _places(contents.points, 1e-12), np.repeat(np.arange(len(sizes)), sizes)
    is_shared = np.bincount(places, owners != owners[first[places]])[places] > 0
    _replace_points(contents, np.where(is_shared, first[places], np.arange(len(places))))
    return contents


def _places(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """For each distinct place one of its points, and for each point its place."""
    first, places = unique_rows(points)
    if tolerance and len(points) and (size := np.abs(points).max()) < 1e50:
        # Copies differ by rounding alone, so a few neighbours are all of them.
        tree = point_tree(points[first])
        nearby = tree.query(points[first], k=8, distance_upper_bound=tolerance * size)[1].min(axis=1)
        nearby = np.minimum(nearby, np.arange(len(first)))
        while (nearby != nearby[nearby]).any():
            nearby = nearby[nearby]
        places = nearby[places]
    return first, places


def _replace_points(contents: FileContents, replacements: np.ndarray) -> None:
    for block in contents.blocks:
        block.nodes = replacements[block.nodes]
