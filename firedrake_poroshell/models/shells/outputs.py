"""The strains, stress resultants and face stresses of a shell."""

from collections.abc import Callable

import firedrake as fd

from ..core.data import Expr
from ..core.descriptions import Preload
from ..core.materials import Elastic
from ..core.model import Output
from ..core.terms import Fields, Linear, total
from .element import ShellElement
from .plane_stress import plane_stress


def shell_outputs(
    element: ShellElement, material: Elastic, e: Expr, shear_stiffness: Expr, preload: Preload | None
) -> dict[str, Output]:
    projector = element.surface.projector

    def stressing(strain: Callable[[Fields], Linear], fields: Fields) -> Expr:
        """A strain, counted from the state that has no stress."""
        return total(strain(fields)) + total(strain(preload.reference)) if preload else total(strain(fields))

    def membrane_force(fields: Fields) -> Expr:
        return e * plane_stress(material, stressing(element.membrane_strain, fields), projector)

    def bending_moment(fields: Fields) -> Expr:
        return e**3 / 12 * plane_stress(material, stressing(element.bending_strain, fields), projector)

    def shear_force(fields: Fields) -> Expr:
        if element.shear_strain(fields):
            return shear_stiffness * stressing(element.shear_strain, fields)
        return projector * fd.div(bending_moment(fields))

    def face_stress(side: int, fields: Fields) -> Expr:
        return membrane_force(fields) / e + side * 6 * bending_moment(fields) / e**2

    def von_mises(fields: Fields) -> Expr:
        inner, outer = (1.5 * fd.inner(s, s) - 0.5 * fd.tr(s) ** 2 for s in (face_stress(z, fields) for z in (-1, 1)))
        return fd.sqrt(fd.max_value(inner, outer))

    expressions = {
        "rotation": lambda fields: total(element.rotation(fields)),
        "membrane_strain": lambda fields: total(element.membrane_strain(fields)),
        "bending_strain": lambda fields: total(element.bending_strain(fields)),
        "membrane_force": membrane_force,
        "bending_moment": bending_moment,
        "shear_force": shear_force,
        "inner_stress": lambda fields: face_stress(-1, fields),
        "outer_stress": lambda fields: face_stress(1, fields),
        "von_mises": von_mises,
    }
    return {name: Output(element.surface.mesh, element.degree, rule) for name, rule in expressions.items()}
