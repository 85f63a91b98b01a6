"""A shell that already bears a pressure in the shape that its mesh has."""

import firedrake as fd

from ...compiler import compiled_with
from ..core.data import Data, Expr, is_uniform
from ..core.descriptions import Preload
from ..core.terms import Blocks, total
from ..materials.section import Section
from .element import ShellElement


def preload_of(element: ShellElement, given: Data, has_springs: bool) -> Preload:
    """For a shell that has, so far, only its elastic stiffness."""
    shell = element.shell
    pressure = shell.datum("prestress", given)
    if not is_uniform(pressure):
        raise ValueError("prestress is the pressure of a fluid at rest, so it cannot vary in space.")
    shell.settings["prestress"] = True
    reference = {name: fd.Function(iterate.value.function_space()) for name, iterate in shell.iterates.items()}
    load = fd.dot(pressure * element.area_normal, shell.test["displacement"]) * element.pressure_dx
    u, v = shell.trial["displacement"], shell.test["displacement"]
    turning = follower_work(pressure, element.surface.normal, u, v) * compiled_with(element.dx, mode="vanilla")
    return Preload(pressure, Blocks(shell.stiffness), load, reference, has_springs, turning)


def add_prestress(element: ShellElement, section: Section, preload: Preload) -> None:
    """Give a linear shell the forces and the stiffness of its prestress."""
    shell, surface, pressure, reference = element.shell, element.surface, preload.pressure, preload.reference
    bare, u, v = preload.stiffness, shell.trial["displacement"], shell.test["displacement"]
    for (row, column), form in bare.items():
        shell.loads[row] += -fd.action(form, reference[column])
        if row != column:
            shell.loads[column] += -fd.action(fd.adjoint(form), reference[row])

    force = section.resultant(0, total(element.membrane_strain(reference)), total(element.bending_strain(reference)))
    work = tension_work(force, u, v) + follower_work(pressure, surface.normal, u, v)
    shell.stiffness["displacement", "displacement"] += work * compiled_with(element.dx, mode="vanilla")


def tension_work(force: Expr, u: Expr, v: Expr) -> Expr:
    """N : ∇uᵀ ∇v, by which a membrane force resists being turned."""
    return fd.inner(fd.grad(u) * force, fd.grad(v))


def added_area(u: Expr, n: Expr) -> Expr:
    """What a small displacement adds to the area vector."""
    return fd.div(u) * n - fd.dot(n, fd.grad(u))


def follower_work(pressure: Expr, n: Expr, u: Expr, v: Expr) -> Expr:
    """The pressure turns and grows with the surface. What is not symmetric in that acts only on a free edge."""
    return -pressure / 2 * (fd.dot(added_area(u, n), v) + fd.dot(added_area(v, n), u))
