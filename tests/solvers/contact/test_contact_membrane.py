"""The membrane against exact solutions."""

import contact_membrane
import firedrake as fd
import numpy as np
import pytest
from contact_cases import BOTTOM, LEFT, RIGHT, TOP, level

import firedrake_poroshell as ps

ELEMENTS = ["P1B-P0", "P2-P1"]


def test_the_demo_converges_to_the_exact_solution(tmp_path):
    results = contact_membrane.main(["--picture", str(tmp_path / "membrane.png")])
    assert pytest.approx(0.53927920, abs=1e-8) == contact_membrane.RADIUS
    # The second derivative jumps at the free boundary, which limits P2 to the order 3/2 in H¹.
    for element, (l2, h1) in {"P1B-P0": (1.9, 0.95), "P2-P1": (2.2, 1.4)}.items():
        result = results[element]
        assert result["L2 rate"] > l2
        assert result["H1 rate"] > h1
        assert result["force"][-1] < 2e-3
        assert result["radius"][-1] == pytest.approx(0.539279, abs=0.02)
        assert result["solves"].max() <= 20


@pytest.mark.parametrize("element", ELEMENTS)
@pytest.mark.parametrize("method", ["active_set", "uzawa"])
def test_every_method_finds_the_same_solution(method, element):
    expected = contact_membrane.solve(2, element)
    state = contact_membrane.solve(2, element, method=method, tolerance=1e-6)
    assert state.displacement.dat.data_ro == pytest.approx(expected.displacement.dat.data_ro, abs=1e-5)


@pytest.mark.parametrize("element", ELEMENTS)
def test_signorini(element):
    """u = Re (x + iy)^(3/2) touches along x < 0 on the edge y = 0, with the line force 1.5 √|x|."""
    mesh = fd.RectangleMesh(32, 16, 1, 1, originX=-1)
    x, y = fd.SpatialCoordinate(mesh)
    exact = (x**2 + y**2) ** 0.75 * fd.cos(1.5 * fd.atan2(abs(y), x))
    membrane = ps.Membrane(mesh, 2.0, bcs=[ps.Clamped([LEFT, RIGHT, TOP], displacement=exact)], element=element)
    state = ps.ContactSolver(membrane, level(0, where=BOTTOM)).solve()
    assert fd.assemble((state.displacement - exact) ** 2 * fd.dx(degree=6)) ** 0.5 < 1e-3
    assert state.probe("contact_line_force", (-0.5, 0)) == pytest.approx(2 * 1.5 * 0.5**0.5, rel=1e-2)
    assert state.probe("contact_line_force", (0.5, 0)) == pytest.approx(0, abs=1e-6)
    assert state.reaction([LEFT, RIGHT, TOP]) == pytest.approx(-state.contact_reactions[0], abs=1e-7)


def test_a_membrane_alone_solves_poissons_equation():
    membrane = ps.Membrane(fd.UnitSquareMesh(3, 3), 2.0, load=-4, bcs=[ps.SimplySupported([LEFT, RIGHT])])
    state = ps.StaticSolver(membrane).solve()
    assert state.probe("displacement", (0.5, 0.2)) == pytest.approx(-0.25)
    assert state.reaction(RIGHT) == pytest.approx([0, 0, 2])
    assert state.reaction_moment(RIGHT) == pytest.approx([1, -2, 0])


def test_a_membrane_meets_a_ceiling_given_as_a_function_on_its_mesh():
    mesh = fd.UnitSquareMesh(80, 4)
    height = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    membrane = ps.Membrane(mesh, load=2, bcs=[ps.Clamped([LEFT, RIGHT])])
    solver = ps.ContactSolver(membrane, ps.Obstacle(lambda x, y, z: height - z))
    for free_length in (0.2, 0.3):
        height.assign(free_length**2)
        expected = np.array([0, 0, -2 * (1 - 2 * free_length)])
        assert solver.solve().contact_reactions[0] == pytest.approx(expected, rel=1e-3)
