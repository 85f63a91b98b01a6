"""The strains' cell matrices must equal forms that are written apart from them."""

import firedrake as fd
import numpy as np
import pytest
from strain_forms import StrainForms
from surfaces import panels

import firedrake_poroshell as ps


def warped_chart():
    return ps.Midsurface.from_chart(fd.UnitSquareMesh(3, 2), lambda x, y: (x + 0.2 * y**2, y, fd.sin(2 * x) * y**2))


def check(shell):
    random = np.random.default_rng(shell.comm.rank)
    for strain_name, reconstruction in shell.reconstructions.items():
        moments, sources = getattr(StrainForms(shell), strain_name)(reconstruction.space)
        pairing, matrices = fd.assemble(moments, mat_type="aij").petscmat, reconstruction.matrices()
        assert matrices.keys() == sources.keys()
        for name, form in sources.items():
            source = fd.assemble(form, mat_type="aij").petscmat
            (unknown, expected), (strain, found) = source.createVecs(), pairing.createVecs()
            unknown.array_w[:] = random.normal(size=unknown.local_size)
            source.mult(unknown, expected)
            matrices[name].mult(unknown, strain)
            pairing.mult(strain, found)
            assert (found - expected).norm() < 1e-12 * expected.norm(), name


def naghdi(surface, degree):
    return ps.NaghdiShell(surface, 0.01, ps.Elastic(1, 0.3), degree=degree)


@pytest.mark.parametrize("degree", [2, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 3, 4))])
def test_on_a_curved_chart(degree):
    check(naghdi(warped_chart(), degree))


@pytest.mark.slow
def test_at_a_junction_of_panels_wound_at_random(shared_folder):
    segments = [[(0, 0), (1, 0)], [(1, 0), (2, 0.3)], [(1, 0), (1, 1)]]
    check(naghdi(panels(shared_folder / "junction", segments), 2))


@pytest.mark.slow
def test_on_smoothed_facets():
    check(naghdi(ps.Midsurface.from_mesh(fd.IcosahedralSphereMesh(1, 2)), 2))


@pytest.mark.parallel(2)
def test_on_two_ranks():
    check(naghdi(warped_chart(), 2))
