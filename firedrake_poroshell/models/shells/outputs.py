"""The strains, stress resultants and face stresses of a shell."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import firedrake as fd

from ..core.data import Expr
from ..core.descriptions import Preload
from ..core.model import Output
from ..core.terms import Fields, Linear, total
from ..materials.section import Layer, Section
from .element import ShellElement


def shell_outputs(
    element: ShellElement, section: Section, shear_factor: Expr, preload: Preload | None
) -> dict[str, Output]:
    def stressing(strain: Callable[[Fields], Linear], fields: Fields) -> Expr:
        """A strain, counted from the state that has no stress."""
        return total(strain(fields)) + total(strain(preload.reference)) if preload else total(strain(fields))

    def strains(fields: Fields) -> tuple[Expr, Expr]:
        return stressing(element.membrane_strain, fields), stressing(element.bending_strain, fields)

    def shear_force(fields: Fields) -> Expr:
        if element.shear_strain(fields):
            return shear_factor * section.shear_force(stressing(element.shear_strain, fields))
        return element.surface.projector * fd.div(section.resultant(1, *strains(fields)))

    def face_stress(layer: Layer, side: int, fields: Fields) -> Expr:
        membrane, bending = strains(fields)
        return layer.sheet.stress(membrane + layer.z(side) * bending)

    def von_mises(layers: Sequence[Layer], fields: Fields) -> Expr:
        stresses = [face_stress(layer, side, fields) for layer in layers for side in (-1, 1)]
        return fd.sqrt(reduce(fd.max_value, [1.5 * fd.inner(s, s) - 0.5 * fd.tr(s) ** 2 for s in stresses]))

    expressions = {
        "rotation": lambda fields: total(element.rotation(fields)),
        "membrane_strain": lambda fields: total(element.membrane_strain(fields)),
        "bending_strain": lambda fields: total(element.bending_strain(fields)),
        "membrane_force": lambda fields: section.resultant(0, *strains(fields)),
        "bending_moment": lambda fields: section.resultant(1, *strains(fields)),
        "shear_force": shear_force,
    }
    for prefix, layers in ({"": section.layers} | {layer.prefix: [layer] for layer in section.layers}).items():
        expressions[f"{prefix}inner_stress"] = partial(face_stress, layers[0], -1)
        expressions[f"{prefix}outer_stress"] = partial(face_stress, layers[-1], 1)
        expressions[f"{prefix}von_mises"] = partial(von_mises, layers)
    return {name: Output(element.surface.mesh, element.degree, rule) for name, rule in expressions.items()}
