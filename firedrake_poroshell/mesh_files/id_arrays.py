"""Decides which of a file's cell arrays holds the ids of its groups."""

from collections.abc import Sequence

import numpy as np

from .contents import FIRST_PRIVATE_ID, Block, FileContents, MeshFileError, are_whole, groups_from_tags

USUAL = ("gmsh:physical", "medit:ref", "CellEntityIds", "ModelFaceID", "ModelRegionID", "netgen:index")
"""These are ids whatever else a file holds, and the earlier ones come first."""
NUMBERINGS = ("vtk", "global", "gmsh:geometrical")
"""The beginnings of names, in lower case, of arrays that number elements or entities."""
MOST_GROUPS = 1000


def choose_ids(contents: FileContents, wanted: Sequence[str]) -> None:
    """Make groups from one array for the elements of each dimension. `wanted` are the user's, best first."""
    names = list(dict.fromkeys(name for block in contents.blocks for name in block.arrays))
    if missing := [name for name in wanted if name not in names]:
        raise MeshFileError(f"it has no cell array {missing[0]!r}. Its cell arrays are: {_listed(names) or 'none'}.")
    for dimension in range(max(contents.dimension - 2, 0), contents.dimension + 1):
        blocks = contents.of_dimension(dimension)
        here = [name for name in names if any(name in block.arrays for block in blocks)]
        likely = [name for name in here if name in USUAL or _may_be_ids(name, blocks)]
        choice = _filled([name for name in wanted if name in here], blocks)[:1]
        choice = choice or _filled([name for name in USUAL if name in here], blocks)[:1]
        if not choice:
            integers = [name for name in likely if _values(name, blocks).dtype.kind in "iu"]
            choice = _filled(integers or likely, blocks)
        if len(choice) > 1:
            contents.remarks.append(
                f"any of the arrays {_listed(choice)} could hold the ids of its elements of dimension {dimension}, so "
                f"none was taken. Choose one, as in read_mesh(path, ids={choice[0]!r})."
            )
        elif choice:
            _make_groups(choice[0], blocks)
        contents.unused_arrays[dimension] = [name for name in likely if [name] != choice]


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def _values(name: str, blocks: list[Block]) -> np.ndarray:
    return np.concatenate([block.arrays[name] for block in blocks if name in block.arrays])


def _filled(names: list[str], blocks: list[Block]) -> list[str]:
    """The arrays that are not all 0 or all −1, as one meant for another dimension is. Failing that, the first."""
    blank = [name for name in names if ((values := _values(name, blocks)) == values[0]).all() and values[0] in (0, -1)]
    return [name for name in names if name not in blank] or names[:1]


def _may_be_ids(name: str, blocks: list[Block]) -> bool:
    values = _values(name, blocks)
    if name.lower().startswith(NUMBERINGS) or (values.dtype.kind == "f" and not are_whole(values)):
        return False
    distinct = np.unique(values)
    if len(distinct) > MOST_GROUPS or 20 < len(distinct) == len(values):
        return False
    return all(abs(group) < FIRST_PRIVATE_ID for group in groups_from_tags(distinct))


def _make_groups(name: str, blocks: list[Block]) -> None:
    if (values := _values(name, blocks)).dtype.kind == "f" and not are_whole(values):
        raise MeshFileError(f"its array {name!r} does not have an integer for each element, so it cannot hold ids.")
    # Gmsh gives 0 to every element of a model with no groups.
    if name != "gmsh:physical" or values.any():
        for block in blocks:
            if name in block.arrays:
                block.groups |= groups_from_tags(block.arrays[name])
