"""Interpolation with arrays must agree with Firedrake's own."""

import firedrake as fd
import numpy as np
import pytest

from firedrake_poroshell.geometry.interpolation import resampled, uniform


def require_same(found, expected):
    assert found.dat.data_ro_with_halos == pytest.approx(expected.dat.data_ro_with_halos, abs=1e-13)


@pytest.mark.parallel([1, 2])
def test_interpolants_agree_with_firedrake():
    mesh = fd.UnitSquareMesh(3, 2)
    x, y = fd.SpatialCoordinate(mesh)
    source = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3)).interpolate(fd.as_vector([fd.sin(3 * x * y), y**4]))
    for family, degree in [("CG", 1), ("CG", 4), ("DG", 2)]:
        space = fd.VectorFunctionSpace(mesh, family, degree, variant="integral" if family == "DG" else None)
        require_same(resampled(source, space), fd.Function(space).interpolate(source))
        require_same(uniform(np.array([2, -1]), space), fd.Function(space).interpolate(fd.Constant([2, -1])))
