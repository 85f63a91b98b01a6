"""The stiffness that a linear shell gains from its membrane forces, and from a pressure that follows it."""

import firedrake as fd

from ...algebra.blocks import BlockMatrix, Vector, zeros
from ...algebra.cached_forms import BilinearForm, Functions
from ...algebra.residual import Residual
from ...models.core.residual import Label, Term


def stiffening(residual: Residual, change: Vector, of_loads: float, of_prestress: float = 0.0) -> BlockMatrix:
    """That of a change in the fields, with factors on the shell's own pressure and on that of any prestress."""
    model, name = residual.model, residual.model.displacements[0]
    fields = Functions(model, residual.reconstruct(zeros(model.spaces) | change))
    shell, pressures = model.part_with("stiffening", "shell"), model.gathered("wall_pressures", fields)
    pressures += [] if shell.pressure is None else [fd.Constant(of_loads) * shell.pressure]
    pressures += (
        [] if model.preload is None or residual.velocities else [fd.Constant(of_prestress) * model.preload.pressure]
    )
    form = shell.stiffening(model.part_with("membrane_force").membrane_force(fields), sum(pressures))
    (matrix := BilinearForm([Term(Label.ASYMMETRIC, name, name, form)], {}, model.comm)).refresh()
    return matrix.matrix
