"""Darcy's law."""

import firedrake as fd

from ..core.data import Expr
from ..core.materials import Pores


def resistivity(pores: Pores) -> Expr:
    """μ_f K⁻¹, a scalar or a tensor."""
    permeability = pores.permeability
    return pores.viscosity * (fd.inv(permeability) if permeability.ufl_shape else 1 / permeability)


def darcy_flux(pores: Pores, p: Expr) -> Expr:
    return -pores.permeability * fd.grad(p) / pores.viscosity


def falling_flux(pores: Pores) -> Expr:
    """What the pore fluid's `body_force` adds to that."""
    return pores.permeability * pores.body_force / pores.viscosity


def dang_stabilisation(pores: Pores) -> Expr:
    """γ = 3α²μ_f/κ. A tensor μ_f K⁻¹ counts by the root mean square of its eigenvalues."""
    resistance = resistivity(pores)
    if resistance.ufl_shape:
        resistance = fd.sqrt(fd.inner(resistance, resistance) / resistance.ufl_shape[0])
    return 3 * pores.biot**2 * resistance
