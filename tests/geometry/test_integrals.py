"""Sections and regions, against the integrals of polynomials over them."""

import firedrake as fd
import numpy as np
import pytest
from tubes import tube_file

import firedrake_poroshell as ps
from firedrake_poroshell.geometry.integrals.regions import area_below, mean_over
from firedrake_poroshell.geometry.integrals.sections import flux_through, mean_on
from firedrake_poroshell.geometry.interpolation import resampled

MM = 1e-3


def field(mesh, formula, degree=2):
    """It takes millimetres. Nothing is compiled."""
    places = resampled(mesh.coordinates, fd.VectorFunctionSpace(mesh, "CG", degree)).dat.data_ro.T / MM
    values = np.array(formula(*places)).T
    function = fd.Function((fd.VectorFunctionSpace if values.ndim > 1 else fd.FunctionSpace)(mesh, "CG", degree))
    function.dat.data_wo[:] = values
    return function


def section(point, normal, radius=None):
    return ps.Section(MM * np.array(point), normal, radius and MM * radius)


@pytest.mark.parallel([1, 2])
def test_sections_and_regions():
    for check in (cuts_of_a_box, pieces_of_a_fork, regions_of_a_box, bad_sections):
        check()


def cuts_of_a_box():
    mesh = fd.BoxMesh(4, 4, 4, MM, MM, MM)
    u, p = field(mesh, lambda x, y, z: (0 * x, 0 * x, x * y + z)), field(mesh, lambda x, y, z: x * x + z)
    # Through cells, along their facets, and on both ends.
    for z in (0.37, 0.5, 0, 1, 1e-8):
        for sign in (1, -1):
            cut = section((0.3, 0.3, z), (0, 0, 5 * sign))
            assert flux_through(cut, u) == pytest.approx(sign * (1 / 4 + z) * MM**2, rel=1e-7)
            assert mean_on(cut, p) == pytest.approx(1 / 3 + z, rel=1e-7)
    # The plane z = 0.2 + x/2, and a regular hexagon through vertices.
    assert flux_through(section((0, 0, 0.2), (-1, 0, 2)), u) == pytest.approx(0.7 * MM**2, rel=1e-12)
    assert mean_on(section((0, 0, 0.2), (-1, 0, 2)), p) == pytest.approx(1 / 3 + 0.45, rel=1e-12)
    assert mean_on(section((0.5, 0.5, 0.5), (1, 1, 1)), p) == pytest.approx(1 / 4 + 5 / 72 + 1 / 2, rel=1e-12)
    disc = section((0.5, 0.4, 0.6), (0, 0, 1), 0.3)
    assert flux_through(disc, u) == pytest.approx(np.pi * 0.09 * (0.2 + 0.6) * MM**2, rel=1e-12)
    assert mean_on(disc, p) == pytest.approx(0.25 + 0.09 / 4 + 0.6, rel=1e-7)


def pieces_of_a_fork():
    whole = fd.RectangleMesh(6, 4, 3 * MM, 2 * MM)
    arms = [lambda x, y: x < 1.01 * MM, lambda x, y: x > 1.99 * MM, lambda x, y: y < 0.51 * MM]
    u = field(ps.subdomain(whole, arms), lambda x, y: (0 * x, x * x))
    # The nearest piece counts, even from outside the mesh.
    for x, flux in [(0.2, 1 / 3), (1.4, 1 / 3), (1.6, 19 / 3), (5, 19 / 3)]:
        assert flux_through(section((x, 1.3), (0, 1)), u) == pytest.approx(flux * MM, rel=1e-12)
    assert flux_through(section((0.2, 0.3), (0, 1)), u) == pytest.approx(9 * MM, rel=1e-12)
    assert flux_through(section((1, 0.3), (0, -1), 0.7), u) == pytest.approx((0.3**3 - 1.7**3) / 3 * MM, rel=1e-12)


def regions_of_a_box():
    mesh = fd.BoxMesh(4, 4, 4, MM, MM, MM)
    p = field(mesh, lambda x, y, z: x * x + z)
    assert mean_over(p, None) == pytest.approx(5 / 6, rel=1e-12)
    assert mean_over(p, lambda x, y, z: x + y + z < 0.9 * MM) == pytest.approx(0.081 + 0.225, rel=1e-9)
    ends = [lambda x, y, z: z < 0.1 * MM, lambda x, y, z: z > 0.7 * MM]
    assert mean_over(p, ends) == pytest.approx(1 / 3 + (0.1 * 0.05 + 0.3 * 0.85) / 0.4, rel=1e-9)
    ramp = field(mesh, lambda x, y, z: x + y, 1)
    assert area_below(ramp, 0.6, ends) == pytest.approx(0.18 * 0.4 * MM**3, rel=1e-9)
    assert [area_below(ramp, level, None) for level in (-1, np.inf)] == pytest.approx([0, MM**3])
    with pytest.raises(ValueError, match="holds at no vertex"):
        mean_over(p, lambda x, y, z: z > 0.5)
    with pytest.raises(TypeError, match="must return True or False"):
        mean_over(p, lambda x, y, z: z)


def bad_sections():
    p = field(fd.BoxMesh(4, 4, 4, MM, MM, MM), lambda x, y, z: x)
    for cut in (
        ps.Section((0.5, 0.5, 0.5), (0, 0, 1)),
        section((3, 3, 0.5), (0, 0, 1), 1),
        section((0, 0, 0), (1, 1, 1)),
    ):
        with pytest.raises(ValueError, match="does not cut the mesh"):
            mean_on(cut, p)
    with pytest.warns(ps.ModelWarning, match="from its cut"):
        mean_on(section((500, 500, 0.5), (0, 0, 1)), p)
    with pytest.raises(ValueError, match="cuts a volume in 2 dimensions"):
        mean_on(ps.Section((0, 0), (0, 1)), p)
    for arguments in [((0, 0, 0), (0, 0, 0)), ((0, 0, np.nan), (0, 0, 1)), ((0, 0), (0, 0, 1)), ((0, 0), (0, 1), 0)]:
        with pytest.raises(ValueError, match="needs a"):
            ps.Section(*arguments)


def test_curved_cells(tmp_path):
    """Flat ones would miss the area by 5%."""
    mesh = ps.read_mesh(tube_file(tmp_path, 0.6, 2, scale=MM))
    u = field(mesh, lambda x, y, z: (0 * x, 0 * x, 1 + 0 * x))
    through_cap = -flux_through(section((0, 0, 0), (0, 0, -1)), u)
    assert through_cap == pytest.approx(np.pi * MM**2, rel=1e-3)
    for normal in [(0, 0, 1), (0.3, 0.2, 1)]:
        assert flux_through(section((0, 0, 0.93), normal), u) == pytest.approx(through_cap, rel=1e-3)
    p, dx = field(mesh, lambda x, y, z: x * x + y * y), fd.dx(domain=mesh, degree=5)
    assert mean_over(p, None) == pytest.approx(fd.assemble(p * dx) / fd.assemble(1 * dx), rel=1e-12)
