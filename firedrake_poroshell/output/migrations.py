"""Brings what a checkpoint of an earlier format holds up to the present one."""

from typing import Any

import numpy as np

from ..models.core.model import Model
from ..models.porous.biot_shell import BiotShell
from ..models.porous.pore_layer import NORMAL_FLUX, PRESSURE, TANGENTIAL_FLUX
from ..models.shells.shell import Shell

SMOOTHED_SINCE = (
    "{path} was saved by a release that solved this wall as flat facets, or smoothed them less well. Its fields carry "
    "over to the smooth wall, whose stress and pore pressure are off until the facets' bending has died away. To carry "
    "on with the facets, make the Midsurface with smooth=False."
)


def from_version_1(header: dict[str, Any], arrays: dict[str, np.ndarray], model: Model) -> list[str]:
    """Version 1 had no layer modes, and did not say whether a surface was smoothed. Returns warnings, with {path}."""
    structure, remarks = header["structure"], []
    for part in model.walk():
        if isinstance(part, Shell):
            structure["settings"]["smoothed"] = part.surface.is_smoothed
            remarks += [SMOOTHED_SINCE] * part.surface.is_smoothed
        elif isinstance(part, BiotShell):
            stored = arrays.get(f"levels/0/{PRESSURE}")
            is_default = (
                len(part.layers) == 1
                and part.modes.has_layers
                and stored is not None
                and stored.shape[2] == part.modes.degree + 1
            )
            structure["settings"]["layer modes"] = is_default
            if is_default:
                _add_layer_modes(structure["field sizes"], arrays, part)
    return remarks


def _add_layer_modes(sizes: dict[str, int], arrays: dict[str, np.ndarray], wall: BiotShell) -> None:
    """The new modes hold no pressure. Their fluxes, which no later step uses, leave the profile as it was saved."""
    for field in (PRESSURE, NORMAL_FLUX, TANGENTIAL_FLUX):
        old, new = arrays[f"levels/0/{field}"].shape[2], wall.spaces[field].block_size
        sizes[field], added = sizes[field] // old * new, np.zeros((old, new - old))
        if field == NORMAL_FLUX:
            added = -wall.modes.remainder[:old] @ np.linalg.pinv(wall.modes.remainder[old:], 1e-8)
        for name in [name for name in arrays if name.startswith("levels/") and name.endswith(f"/{field}")]:
            arrays[name] = np.concatenate([arrays[name], arrays[name] @ added], axis=2)
