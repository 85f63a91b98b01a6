"""Directions along a surface: one that the user gives, and the axis of a vessel."""

import firedrake as fd
import numpy as np

from ...compiler import compiling
from ...geometry.entities import cell_values
from ...geometry.interpolation import resampled
from ...geometry.midsurface import Midsurface
from ...geometry.nearest import diameter
from ...internals import local_cell_nodes, owned_cells
from ..core.data import Bounds, Expr
from ..core.model import Model

ALONG_SURFACE = Bounds("at least 0.05 everywhere", lambda value: value >= 0.05)
REACH = 0.5
"""The length over which normals are averaged, in local radii."""
TUBULAR = 0.25
"""The least mean contrast between the normals' spread across the axis and along it. A tube has 1, and a sphere 0."""
SMOOTHER = {"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_max_it": 10_000, "pc_type": "jacobi"}


def unit_tangent(model: Model, surface: Midsurface, name: str, direction: Expr) -> Expr:
    """The model is to refuse a direction that is normal to the surface somewhere."""
    along = surface.projector * direction
    length = fd.sqrt(fd.dot(along, along))
    share = length / fd.sqrt(fd.dot(direction, direction) + np.finfo(float).tiny)
    model.datum(f"The share of {name} that lies along the surface", share, bounds=ALONG_SURFACE)
    return along / length


@compiling()
def vessel_axis(surface: Midsurface) -> fd.Function | None:
    """The tangent along which the normals nearby spread least, or None on a surface that is nowhere like a tube.

    It needs no inlet or outlet, and turns smoothly into each branch. Its sign changes from cell to cell.
    """
    mesh, jacobian = surface.mesh, fd.Jacobian(surface.mesh)
    tangents = fd.grad(surface.shape) * jacobian
    area, dx = fd.cross(tangents[:, 0], tangents[:, 1]), fd.dx(domain=mesh, degree=4)
    reach, spread = fd.Function(fd.FunctionSpace(mesh, "DG", 0)), fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1))
    u, v, size = fd.TrialFunction(spread.function_space()), fd.TestFunction(spread.function_space()), diameter(mesh)
    smoothing = (fd.inner(u, v) + reach**2 * fd.inner(fd.grad(u), fd.grad(v))) * dx
    normals = fd.inner(fd.outer(area, area) / fd.dot(area, area), v) * dx
    corners = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
    points = cell_values(resampled(mesh.coordinates, corners))
    first, second = points[:, 1] - points[:, 0], np.cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0])
    areas = np.linalg.norm(second, axis=1)
    frames = np.stack([first, np.cross(second, first)], axis=1)
    frames /= np.linalg.norm(frames, axis=2, keepdims=True)
    lengths = np.sqrt(areas)
    for _ in range(4):
        reach.dat.data_wo_with_halos[local_cell_nodes(reach)[:, 0]] = lengths
        fd.solve(smoothing == normals, spread, solver_parameters=SMOOTHER, options_prefix="axis_")
        within = frames[:, None] @ cell_values(spread).reshape(-1, 3, 3, 3) @ frames[:, None].swapaxes(2, 3)
        strengths, directions = np.linalg.eigh(within.mean(axis=1))
        # On a tube of radius R, a reach ℓ gives a spread of 2ℓ²/(R² + 4ℓ²) round the hoop.
        hoop = np.clip(strengths[:, 1], 1e-4, 0.45)
        lengths = np.minimum(REACH * lengths * np.sqrt(2 / hoop - 4), size)

    owned = owned_cells(mesh)
    across, along = mesh.comm.allreduce(areas[:owned] @ strengths[:owned, ::-1])
    if across - along <= TUBULAR * (across + along) + 1e-9 * mesh.comm.allreduce(areas[:owned].sum()):
        return None
    axes = np.linalg.eigh(within)[1][..., 0]
    axes *= np.where(axes @ directions[:, :, :1] < 0, -1, 1)
    axis = fd.Function(corners, name="axis")
    axis.dat.data_wo_with_halos[local_cell_nodes(axis)] = axes @ frames
    return axis


def found_axis(surface: Midsurface) -> fd.Function | None:
    """The same, found once for all the layers and shells of a surface."""
    if "_axis" not in vars(surface):
        vars(surface)["_axis"] = vessel_axis(surface)
    return vars(surface)["_axis"]
