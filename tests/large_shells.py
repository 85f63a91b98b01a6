"""The cases of Sze, Liu and Lo (2004). Each gives a shell under a Constant share of its load, and what to measure."""

import firedrake as fd
import numpy as np

import firedrake_poroshell as ps


def strip(length, cells):
    return ps.Midsurface.from_chart(fd.UnitSquareMesh(cells, 1), lambda s, t: (fd.Constant(length) * s, t, 0 * s))


def cantilever(share, kind=ps.NaghdiShell, cells=8, **options):
    bcs = [ps.Clamped(1), ps.EdgeLoad(2, force=(0, 0, 4 * share))]
    shell = kind(strip(10, cells), 0.1, ps.Elastic(1.2e6, 0), bcs=bcs, nonlinear=True, **options)
    return shell, lambda state: state.probe("displacement", (1, 0.5))[[2, 0]] * [1, -1]


def roll_up(share, kind=ps.NaghdiShell, cells=12, **options):
    bcs = [ps.Clamped(1), ps.EdgeLoad(2, moment=(0, -50 * np.pi / 3 * share, 0))]
    shell = kind(strip(12, cells), 0.1, ps.Elastic(1.2e6, 0), bcs=bcs, nonlinear=True, **options)
    return shell, lambda state: state.probe("displacement", (1, 0.5))[[0, 2]] + [12, 0]


def annulus(share, kind=ps.NaghdiShell, cells=16, across=2, **options):
    surface = ps.Midsurface.from_chart(
        fd.UnitSquareMesh(across, cells),
        lambda s, t: ((6 + 4 * s) * fd.cos(2 * fd.pi * t), (6 + 4 * s) * fd.sin(2 * fd.pi * t), 0 * s),
    )
    bcs = [ps.Clamped(3), ps.EdgeLoad(4, force=(0, 0, 0.8 * share))]
    shell = kind(surface, 0.03, ps.Elastic(2.1e7, 0), bcs=bcs, nonlinear=True, **options)
    return shell, lambda state: np.array([state.probe("displacement", (s, 1))[2] for s in (0, 1)])


def hemisphere(share, kind=ps.NaghdiShell, cells=6, **options):
    """A quarter, which nothing holds along the axis."""

    def chart(s, t):
        around, up = fd.pi / 2 * s, 0.4 * fd.pi * t
        return 10 * fd.cos(up) * fd.cos(around), 10 * fd.cos(up) * fd.sin(around), 10 * fd.sin(up)

    bcs = [ps.Symmetry(1, (0, 1, 0)), ps.Symmetry(2, (1, 0, 0))]
    bcs += [ps.PointForce((0, 0), (200 * share, 0, 0)), ps.PointForce((1, 0), (0, -200 * share, 0))]
    surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(cells, cells), chart)
    shell = kind(surface, 0.04, ps.Elastic(6.825e7, 0.3), bcs=bcs, nonlinear=True, **options)
    return shell, lambda state: np.array([state.probe("displacement", (i, 0))[i] * (1 - 2 * i) for i in (0, 1)])


def roof(share, thickness, kind=ps.NaghdiShell, cells=4, **options):
    """A quarter."""
    surface = ps.Midsurface.from_chart(
        fd.UnitSquareMesh(cells, cells), lambda s, t: (254 * s, 2540 * fd.sin(0.1 * t), 2540 * fd.cos(0.1 * t))
    )
    bcs = [ps.Symmetry(1, (1, 0, 0)), ps.Symmetry(3, (0, 1, 0)), ps.SimplySupported(4, hard=True)]
    bcs += [ps.PointForce((0, 0), (0, 0, -750 * share))]
    shell = kind(surface, thickness, ps.Elastic(3102.75, 0.3), bcs=bcs, nonlinear=True, **options)
    return shell, lambda state: -state.probe("displacement", (0, 0))[2]


QUARTERS = {
    cantilever: [[3.015, 0.563], [4.933, 1.604], [6.031, 2.541], [6.698, 3.286]],
    annulus: [[7.602, 10.288], [10.468, 13.768], [12.310, 15.842], [13.891, 17.528]],
    hemisphere: [[2.596, 3.833], [3.406, 5.902], [3.816, 7.234], [4.067, 8.178]],
}
"""At a quarter, a half, three quarters and all of the load."""


MIRRORS = [ps.Symmetry(1, (0, 1, 0)), ps.Symmetry(2, (1, 0, 0)), ps.Symmetry([3, 4], (0, 0, 1))]
"""They make a `quarter_tube` part of a long one, at fixed length."""
ILIAC = 7.64, 996.6, 524.6, 49.98, 0.226
AORTA = [(22.57, 276.45, 42.85, 42.85, 0.246), (14.30, 290.22, 4.87, 35.01, 0.224), (1.61, 278.86, 87.62, 42.78, 0.275)]
RING_STIFFNESS = 0.01**3 / (12 * 0.91)


def quarter_tube(radius=1.0, length=0.2, cells=8):
    r, height = fd.Constant(radius), fd.Constant(length)
    return ps.Midsurface.from_chart(
        fd.UnitSquareMesh(cells, 1), lambda s, t: (r * fd.cos(fd.pi / 2 * s), r * fd.sin(fd.pi / 2 * s), height * t)
    )


def ring(suction, kind=ps.NaghdiShell, density=None, **options):
    """A long tube of radius 1 under an outer pressure, in units of D/R³."""
    material, pressure = ps.Elastic(1, 0.3, density=density), -RING_STIFFNESS * suction
    return kind(quarter_tube(), 0.01, material, **{"pressure": pressure, "bcs": MIRRORS, "nonlinear": True} | options)


def swelling(state):
    return state.probe("displacement", (0, 0.5))[0]


def half_axes(state):
    return sorted(1 + state.probe("displacement", (i, 0.5))[i] for i in (0, 1))
