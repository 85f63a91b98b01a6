"""Layered plates by the textbook's matrices, in Voigt's order 11, 22, 12, and a tilted plate to compare them with."""

import firedrake as fd
import numpy as np

import firedrake_poroshell as ps

AXES = np.array([[1.0, 0.0, 0.0], [0.0, 0.6, 0.8], [0.0, -0.8, 0.6]])
"""The plate's x, y and normal."""


def tilted_plate(cells=2, side=1.0):
    return ps.Midsurface.from_chart(fd.RectangleMesh(cells, cells, side, side), lambda x, y: (x, 0.6 * y, 0.8 * y))


def voigt(tensor, shear=1):
    local = AXES @ tensor @ AXES.T
    return np.array([local[0, 0], local[1, 1], shear * local[0, 1]])


class Ply:
    """Its axis 1 is at an angle to x. Without one it is isotropic."""

    def __init__(self, young, poisson, shear=None, angle=None):
        c, s = np.cos(np.radians(angle or 0)), np.sin(np.radians(angle or 0))
        if angle is None:
            self.material = ps.Elastic(young, poisson)
            young, poisson, shear = [young] * 3, [poisson] * 3, [young / (2 + 2 * poisson)] * 3
        else:
            self.material = ps.Orthotropic(young, poisson, shear, 2 * np.array([c, s, 0.7]) @ AXES)
        compliance = np.diag(1 / np.array(young))
        for (i, j), ratio in zip([(0, 1), (0, 2), (1, 2)], poisson, strict=True):
            compliance[i, j] = compliance[j, i] = -ratio / young[i]
        # In three dimensions, with the normal direction last.
        whole = np.diag([0, 0, shear[0], 0.0])
        whole[np.ix_([0, 1, 3], [0, 1, 3])] = np.linalg.inv(compliance)
        turn = np.eye(4)
        turn[:3, :3] = [[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]]
        self.whole = whole = turn.T @ whole @ turn
        self.plane = whole[:3, :3] - np.outer(whole[:3, 3], whole[3, :3]) / whole[3, 3]
        axes = np.array([[c, s], [-s, c]])
        self.shear = axes.T @ np.diag(shear[1:]) @ axes


def planes(thicknesses):
    return np.r_[0, np.cumsum(thicknesses)] - sum(thicknesses) / 2


def stiffness(thicknesses, plies):
    """[[A, B], [B, D]]."""
    z = planes(thicknesses)
    a, b, d = (np.tensordot(np.diff(z**k) / k, [ply.plane for ply in plies], 1) for k in (1, 2, 3))
    return np.block([[a, b], [b, d]])
