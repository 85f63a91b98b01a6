"""The terms by which a solver may treat the flow and the skeleton of a porous solid or shell one after the other."""

import firedrake as fd

from ..core.data import Expr
from ..core.model import Blocks
from . import biot, biot_shell
from .biot import Biot, resistivity
from .biot_shell import BiotShell

Porous = Biot | BiotShell


def own_storage(model: Porous) -> Expr:
    """The fluid taken up per volume and pressure while the skeleton is held."""
    return model.pores.storage if isinstance(model, Biot) else model.capacity


def swelling_storage(model: Porous) -> Expr:
    """α²/K: the most that the skeleton's swelling can add to `own_storage`."""
    if isinstance(model, Biot):
        return model.pores.biot**2 / model.skeleton.bulk_modulus
    material = model.shell.material
    return model.coupling**2 / (material.plane_stress_lame + material.shear_modulus)


def fixed_stress_term(model: Porous) -> Blocks:
    """`swelling_storage` as a term of the model's `storage`."""
    name = biot.PRESSURE if isinstance(model, Biot) else biot_shell.PRESSURE
    if isinstance(model, Biot):
        product = model.trial[name] * model.test[name]
    else:
        p, w = model.whole_pressure
        # Only the mean and the slope of the pressure strain a shell.
        straining = fd.as_vector([p[mode] if mode < 2 else 0 for mode in range(len(p))])
        product = model.pressure_product(straining, w)
    return Blocks({(name, name): -swelling_storage(model) * product * model.dx})


def dang_stabilisation(model: Porous) -> Expr:
    """γ = 3α²μ_f/κ. A tensor μ_f K⁻¹ counts by the root mean square of its eigenvalues."""
    resistance = resistivity(model.pores)
    if resistance.ufl_shape:
        resistance = fd.sqrt(fd.inner(resistance, resistance) / resistance.ufl_shape[0])
    return 3 * model.pores.biot**2 * resistance


def stabilising_mass(model: Porous, density: Expr) -> Blocks:
    """The integral of density × u·v over the body. In a shell the displacement is u + z r."""
    mass, u, v = Blocks(), model.trial["displacement"], model.test["displacement"]
    if isinstance(model, Biot):
        dx = model.skeleton.measure(2 * model.skeleton.degree, density)
        mass["displacement", "displacement"] += density * fd.dot(u, v) * dx
        return mass
    e, rotation, dx = model.shell.thickness, model.shell.element.rotation, model.shell.dx
    mass["displacement", "displacement"] += density * e * fd.dot(u, v) * dx
    mass.add_symmetric(
        lambda r, s: density * e**3 / 12 * fd.dot(r, s) * dx, rotation(model.test), rotation(model.trial)
    )
    return mass
