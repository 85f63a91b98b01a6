"""Refuses a shell whose inner face would pass through itself."""

import firedrake as fd
import numpy as np

from ...geometry.cell_shapes import curvature
from ...geometry.entities import cell_corners
from ...geometry.midsurface import Midsurface
from ...internals import local_cell_nodes
from ..core.data import Bounds, Expr, is_uniform
from ..core.model import Model


def require_thin(shell: Model, surface: Midsurface, thickness: Expr) -> None:
    mesh = shell.mesh
    bend = curvature(mesh, surface.is_smoothed or mesh.ufl_coordinate_element().degree() == 1)
    if is_uniform(thickness):
        centres = cell_corners(mesh).mean(axis=1)
        local = (bend.max(), centres[bend.argmax()].round(9).tolist()) if len(bend) else (0, [])
        sharpest, place = max(mesh.comm.allgather(local))
        if sharpest > 0:
            words = f"below twice the radius of curvature, which is {1 / sharpest:.3g} near {tuple(place)}"
            shell.datum("thickness", thickness, bounds=Bounds(words, lambda e: e * sharpest < 2))
        return
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    field.dat.data_wo_with_halos[local_cell_nodes(field)[:, 0]] = bend
    below_two = Bounds("below 2 everywhere", lambda ratio: np.asarray(ratio) < 2)
    shell.datum("thickness over the radius of curvature", thickness * field, bounds=below_two)
