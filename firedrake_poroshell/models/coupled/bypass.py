"""A pore pressure that is constant on each facet lets the fluid out at one end of a long facet, and in at the other."""

import firedrake as fd
import numpy as np

from ...geometry.cell_shapes import sides
from ...geometry.entities import cell_values
from ..core.data import Expr, moved_to
from ..core.linear_range import volume_of
from ..fluids.stokes import Stokes

LEAK, FRICTION = 0.0018, 500
"""A tube's resistance falls by the share LEAK (h/R)² / (1 + R/(FRICTION × slip length)). This is a fit to h/R from 3
to 150."""


def bypass(fluid: Stokes, wall: fd.MeshGeometry, friction: Expr) -> list[str]:
    """A warning if that takes over 1% off the resistance. Collective."""
    owned, comm = wall.cell_set.size, wall.comm
    edges = sides(wall)[:owned]
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    lengths = np.linalg.norm([edges[:, 0], edges[:, 1], edges[:, 0] - edges[:, 1]], axis=2).max(axis=0, initial=0)
    area = comm.allreduce(areas.sum())
    radius = 2 * volume_of(fluid.mesh) / area
    if comm.allreduce(LEAK * areas @ (lengths / radius) ** 2) < 0.01 * area:
        return []
    per_length = friction / moved_to(wall, "viscosity", fluid.viscosity)[0]
    grip = cell_values(fd.Function(fd.FunctionSpace(wall, "DG", 0)).interpolate(per_length))[:owned, 0, 0]
    leak = comm.allreduce(areas @ (LEAK * (lengths / radius) ** 2 / (1 + radius * grip / FRICTION))) / area
    if leak < 0.01:
        return []
    return [
        f"The wall's facets are long beside the vessel's radius, and its pore pressure is constant on each. Fluid then "
        f"bypasses through the wall, and the pressure drop is about {leak / (1 + leak):.0%} too low. "
        "Give the BiotShell degree=1, or use shorter cells."
    ]
