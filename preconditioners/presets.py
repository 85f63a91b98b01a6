"""Solver options for the block preconditioners that PETSc's fieldsplit provides."""

from collections.abc import Sequence

from .base import DIRECT

PRESETS: dict[str, dict[str, object]] = {
    "diagonal": {"ksp_type": "minres", "pc_fieldsplit_type": "additive"},
    "triangular": {"ksp_type": "fgmres", "pc_fieldsplit_type": "multiplicative"},
    "schur": {
        "ksp_type": "fgmres",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "full",
        "pc_fieldsplit_schur_precondition": "selfp",
    },
}


def fieldsplit_preset(name: str, blocks: Sequence[Sequence[int]]) -> dict[str, object]:
    """Firedrake solver parameters for a fieldsplit on groups of fields, with LU on each.

    "diagonal" (MINRES) and "triangular" (FGMRES) use the diagonal blocks of the preconditioning form `Jp`, which
    must be definite, and for "diagonal" positive. "schur" (FGMRES) needs no `Jp`. It takes two blocks: the primal
    fields, then all the multipliers. Block i's solver has the prefix `fieldsplit_<i>_`, or `fieldsplit_<name>_` if
    it is a single function space with a name.
    """
    if name not in PRESETS:
        raise ValueError(f"Unknown preset {name!r}. The presets are: {', '.join(PRESETS)}")
    if name == "schur" and len(blocks) != 2:
        raise ValueError(f"The preset 'schur' takes two blocks, such as [[0], [1, 2]], not {len(blocks)}")
    listed = sorted(field for group in blocks for field in group)
    if listed != list(range(len(listed))) or not all(blocks):
        raise ValueError(f"Each field must be in exactly one block, but the blocks are {blocks}")
    parameters = {"mat_type": "aij", "pc_type": "fieldsplit", **PRESETS[name]}
    for i, group in enumerate(blocks):
        parameters[f"pc_fieldsplit_{i}_fields"] = ",".join(map(str, group))
        parameters |= {f"fieldsplit_{i}_{option}": value for option, value in DIRECT.items()}
    return parameters
