"""Solver options for the block preconditioners that PETSc's fieldsplit provides."""

from collections import Counter
from collections.abc import Sequence

import firedrake as fd

from .core.base import UNBOUNDED_MINRES
from .core.inner import DIRECT

PRESETS: dict[str, dict[str, object]] = {
    "diagonal": {"ksp_type": "minres", "pc_fieldsplit_type": "additive", **UNBOUNDED_MINRES},
    "triangular": {"ksp_type": "fgmres", "pc_fieldsplit_type": "multiplicative"},
    "schur": {
        "ksp_type": "fgmres",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "full",
        "pc_fieldsplit_schur_precondition": "selfp",
    },
}


def fieldsplit_preset(
    name: str, space: fd.FunctionSpace, blocks: Sequence[Sequence[int | str]] | None = None
) -> dict[str, object]:
    """Firedrake solver parameters for a fieldsplit on groups of a mixed space's fields, with LU on each.

    Block i's solver has the prefix `fieldsplit_<i>_`, or `fieldsplit_<name>_` if the block is one field with a name.

    Args:
        name: "diagonal" (MINRES) and "triangular" (FGMRES) take their blocks from the preconditioning form `Jp`. Its
            diagonal blocks must be invertible, and for "diagonal" positive definite. "schur" (FGMRES) needs no `Jp`.
            It takes two blocks: the primal fields, then all the multipliers.
        space: The mixed space.
        blocks: The fields of each block, by number or by name. By default each field is a block.

    Raises:
        ValueError: If the name is unknown, a field is not in exactly one block, or "schur" is not given two blocks.
    """
    if name not in PRESETS:
        raise ValueError(f"Unknown preset {name!r}. The presets are: {', '.join(PRESETS)}")
    if blocks is None:
        blocks = [[field] for field in range(len(space))]
    numbers = {part.name: field for field, part in enumerate(space)}
    blocks = [[numbers.get(field, field) for field in group] for group in blocks]
    if Counter(field for group in blocks for field in group) != Counter(range(len(space))) or not all(blocks):
        raise ValueError(f"Each of the {len(space)} fields must be in exactly one block, but the blocks are {blocks}")
    if name == "schur" and len(blocks) != 2:
        raise ValueError(f"The preset 'schur' takes two blocks, such as [[0], [1, 2]], not {len(blocks)}")
    labels = [(len(group) == 1 and space[group[0]].name) or str(i) for i, group in enumerate(blocks)]
    parameters = {"mat_type": "aij", "pc_type": "fieldsplit", **PRESETS[name]}
    for i, (label, group) in enumerate(zip(labels, blocks, strict=True)):
        parameters[f"pc_fieldsplit_{i}_fields"] = ",".join(map(str, group))
        parameters |= {f"fieldsplit_{label}_{option}": value for option, value in DIRECT.items()}
    return parameters
