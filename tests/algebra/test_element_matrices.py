"""The quick assembly of convection gives Firedrake's own matrix."""

import firedrake as fd
import pytest

from firedrake_poroshell.algebra.element_matrices import ElementMatrices


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cells", [1, 4])
def test_it_equals_firedrakes_assembly_and_follows_its_data(cells):
    """Two triangles leave one of three ranks with nothing."""
    mesh = fd.UnitSquareMesh(cells, cells)
    x, space = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 2)
    u, v, w = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    real, constant = fd.Function(fd.FunctionSpace(mesh, "R", 0)), fd.Constant(2.0)
    cellwise = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + x[1])
    form = real * cellwise * fd.dot(w, fd.grad(u)) * v * fd.dx + constant * w[0] * u * v * fd.ds((2, 3))
    matrices = ElementMatrices(form)
    for factor in (1, 3):
        w.interpolate(x * (factor + x[0]))
        real.assign(factor + 4)
        assert (matrices.refresh(), matrices.refresh()) == (True, False)
        difference = fd.assemble(form).petscmat.copy()
        size = difference.norm()
        difference.axpy(-1, matrices.value)
        assert difference.norm() < 1e-13 * size
