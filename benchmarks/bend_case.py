"""Blood from rest, through a right-angled bend between two straight ends. The inflow is parabolic, and peaks at Re 730.

Straight coordinates are in radii, with z along the axis. Only the half with y > 0 is solved.
"""

import numpy as np
from scipy.interpolate import griddata

RADIUS, DENSITY, VISCOSITY, PERIOD = 3e-3, 1060.0, 3.5e-3, 1.0
BEFORE, CENTRELINE, AFTER = 2.0, 3.0, 4.0
LENGTH = BEFORE + np.pi / 2 * CENTRELINE + AFTER
SAMPLES = tuple(np.meshgrid(np.linspace(0.3, np.pi - 0.3, 12), np.linspace(1, LENGTH - 1, 30)))
"""The angles and places on the wall at which the codes are compared."""


def mean_speed(t):
    return 0.4 * np.sin(np.pi * t / PERIOD) ** 2


def bent(straight):
    x, y, z = straight.T
    angle = np.clip((z - BEFORE) / CENTRELINE, 0, np.pi / 2)
    reach, beyond = CENTRELINE - x, z - BEFORE - CENTRELINE * angle
    cosine, sine = np.cos(angle), np.sin(angle)
    return RADIUS * np.column_stack([beyond * sine - reach * cosine, y, reach * sine + beyond * cosine])


def straightened(points):
    x, y, z = points.T / RADIUS
    angle = np.clip(np.arctan2(z, -x), 0, np.pi / 2)
    cosine, sine = np.cos(angle), np.sin(angle)
    along = BEFORE + CENTRELINE * angle + x * sine + z * cosine
    return np.column_stack([CENTRELINE + x * cosine - z * sine, y, along])


def sampled(straight, values):
    x, y, z = straight.T
    return griddata((np.arctan2(np.abs(y), x), z), values, SAMPLES)


def error(tawss, reference):
    """The mean of its size, over the mean TAWSS."""
    return np.abs(tawss - reference).mean() / reference.mean()
