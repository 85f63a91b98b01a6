"""The strains, stress resultants and face stresses of a shell."""

import firedrake as fd

from ..core.data import Expr
from ..core.materials import Elastic
from ..core.model import Output
from ..core.terms import Fields, total
from .element import ShellElement
from .plane_stress import plane_stress


def shell_outputs(element: ShellElement, material: Elastic, e: Expr, shear_stiffness: Expr) -> dict[str, Output]:
    projector = element.surface.projector

    def membrane_force(fields: Fields) -> Expr:
        return e * plane_stress(material, total(element.membrane_strain(fields)), projector)

    def bending_moment(fields: Fields) -> Expr:
        return e**3 / 12 * plane_stress(material, total(element.bending_strain(fields)), projector)

    def shear_force(fields: Fields) -> Expr:
        shear = element.shear_strain(fields)
        return shear_stiffness * total(shear) if shear else projector * fd.div(bending_moment(fields))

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
