"""Flat plates with ν = 0, which bend like beams."""

import firedrake as fd

import firedrake_poroshell as ps

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4
YOUNG = 1e4
FLOOR = ps.Plane((0, 0, 0), (0, 0, 1))
METHODS = ["interior_point", "active_set"]


def plate(nx=4, ny=4, length=1.0, height=0.0, comm=fd.COMM_WORLD):
    height = fd.Constant(height)
    return ps.Midsurface.from_chart(fd.RectangleMesh(nx, ny, length, 1, comm=comm), lambda x, y: (x, y, height))


def naghdi(surface, thickness=0.1, load=(0, 0, 0), **options):
    return ps.NaghdiShell(surface, thickness, ps.Elastic(YOUNG, 0.0), load=load, **options)


def koiter(surface, thickness=0.1, load=(0, 0, 0), **options):
    return ps.KoiterShell(surface, thickness, ps.Elastic(YOUNG, 0.0), load=load, **options)


def rigidity(thickness=0.1):
    return YOUNG * thickness**3 / 12


def level(height, **options):
    return ps.Plane((0, 0, height), (0, 0, 1), **options)
