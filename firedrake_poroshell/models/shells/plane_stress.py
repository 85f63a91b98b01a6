"""The elastic law of a thin sheet."""

import firedrake as fd

from ..core.data import Expr
from ..core.materials import Elastic


def plane_stress(material: Elastic, strain: Expr, projector: Expr) -> Expr:
    """C ε = 2μ ε + λ* tr(ε) P."""
    return 2 * material.shear_modulus * strain + material.plane_stress_lame * fd.tr(strain) * projector


def plane_stress_work(material: Elastic, a: Expr, b: Expr) -> Expr:
    """C a : b, for tangential strains."""
    return 2 * material.shear_modulus * fd.inner(a, b) + material.plane_stress_lame * fd.tr(a) * fd.tr(b)
