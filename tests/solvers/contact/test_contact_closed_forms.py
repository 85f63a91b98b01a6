"""Shell contact against beam and plate theory."""

import math

import firedrake as fd
import numpy as np
import pytest
from contact_cases import FLOOR, LEFT, METHODS, RIGHT, YOUNG, koiter, level, naghdi, plate, rigidity

import firedrake_poroshell as ps


@pytest.mark.parametrize("method", METHODS)
def test_a_clamped_strip_lies_on_the_floor_beyond_its_lift_off_length(method):
    load, gap, length = 1.0, 0.02, 4.0
    lift_off = (72 * rigidity() * gap / load) ** 0.25
    shell = koiter(plate(40, 1, length, gap + 0.05), load=(0, 0, -load), bcs=[ps.Clamped([LEFT, RIGHT])])
    state = ps.ContactSolver(shell, FLOOR, method=method).solve()
    assert state.contact_force == pytest.approx(load * (length - 4 * lift_off / 3), rel=1e-3)
    assert state.reaction(LEFT)[2] == pytest.approx(2 * load * lift_off / 3, rel=1e-3)
    # It is the face that stops, not the midsurface.
    assert state.probe("displacement", (2, 0.5))[2] == pytest.approx(-gap, rel=1e-4)
    assert state.probe("gap", (0, 0.5)) == pytest.approx(gap, rel=1e-3)
    assert [state.probe("contact_zone", (x, 0.4)) for x in (0.45, 2.05)] == [0, 1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shell_type", [koiter, naghdi])
def test_a_stop_under_the_tip_props_a_cantilever(shell_type, method):
    load, gap, length = 0.01, 0.1, 4.0
    shear = 1 / (YOUNG / 2 * 0.1) if shell_type is naghdi else 0
    sag = load * (length**4 / (8 * rigidity()) + length**2 / 2 * shear)
    compliance = length**3 / (3 * rigidity()) + length * shear
    shell = shell_type(plate(8, 1, length), load=(0, 0, -load), bcs=[ps.Clamped(LEFT)])
    state = ps.ContactSolver(shell, level(-0.05 - gap, where=RIGHT), method=method).solve()
    assert state.contact_force == pytest.approx((sag - gap) / compliance, rel=1e-5)
    assert state.probe("contact_line_force", (length, 0.5)) == pytest.approx(state.contact_force, rel=1e-2)
    assert state.probe("gap", (length, 0.5)) == pytest.approx(0, abs=1e-6)
    assert state.contact_area == 0
    assert "contact_pressure" not in state


def test_a_prescribed_motion_presses_an_edge_against_a_wall():
    push = fd.Constant((0.02, 0, 0))
    shell = naghdi(plate(), bcs=[ps.Clamped(LEFT, displacement=push)])
    solver = ps.ContactSolver(shell, ps.Plane((1.01, 0, 0), (-3, 0, 0)))
    for shortening in (0.01, 0.03, -0.005):
        push.assign((0.01 + shortening, 0, 0))
        force = YOUNG * 0.1 * max(shortening, 0)
        assert solver.solve().contact_reactions[0] == pytest.approx([-force, 0, 0], abs=1e-5)


def test_a_small_ball_dents_a_clamped_plate_like_a_point_force():
    """Timoshenko and Woinowsky-Krieger's w = 0.00560 P a²/D, or 0.005612 with more terms."""
    mesh = fd.UnitSquareMesh(12, 12, diagonal="crossed")
    centred = 2 * mesh.coordinates.dat.data_ro - 1
    mesh.coordinates.dat.data[:] = (1 + centred**3) / 2
    thickness, dent = 0.001, 0.005
    shell = koiter(ps.Midsurface.from_mesh(mesh), thickness, bcs=[ps.Clamped("on_boundary")])
    state = ps.ContactSolver(shell, ps.Sphere((0.5, 0.5, 0.1 + thickness / 2 - dent), 0.1)).solve()
    assert state.contact_reactions[0, 2] == pytest.approx(-dent * rigidity(thickness) / 0.005612, rel=5e-3)


def test_a_gap_function_need_not_be_a_distance():
    shell = naghdi(plate(), load=(0, 0, -5), bcs=[ps.Clamped("on_boundary")])
    plane = ps.ContactSolver(shell, level(-0.052)).solve()
    scaled = ps.ContactSolver(shell, ps.Obstacle(lambda x, y, z: (7 + x) * (z + 0.052))).solve()
    assert plane.contact_force > 0.5
    # A gap that is not a distance has a slightly different gradient away from the obstacle.
    assert scaled.contact_force == pytest.approx(plane.contact_force, rel=1e-5)
    assert fd.assemble(scaled.contact_pressure * fd.dx) == pytest.approx(plane.contact_force, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_each_of_several_obstacles_has_its_own_reaction(method):
    shell = naghdi(plate(), load=(0, 0, -5), bcs=[ps.Clamped("on_boundary")])
    alone = ps.ContactSolver(shell, level(-0.052)).solve().contact_force
    obstacles = [level(-0.053), level(-0.052), ps.Plane((0, 0, 1e3), (0, 0, -1)), level(-0.052)]
    state = ps.ContactSolver(shell, obstacles, method=method).solve()
    assert state.contact_reactions[:, 2] == pytest.approx([0, alone / 2, 0, alone / 2], abs=1e-4)
    assert state.contact_force == pytest.approx(alone, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("height", [0.0, 0.05, 0.3])
def test_a_plate_with_no_supports_comes_to_rest(height, method):
    state = ps.ContactSolver(naghdi(plate(height=height), load=(0, 0, -2)), FLOOR, method=method).solve()
    assert state.contact_force == pytest.approx(2, rel=1e-7)
    assert state.contact_pressure.dat.data_ro == pytest.approx(2, rel=1e-3)
    assert state.probe("displacement", (0.2, 0.3)) == pytest.approx([0, 0, 0.05 - height], abs=1e-8)
    assert state.contact_area == pytest.approx(1)


@pytest.mark.parametrize("height", [0.0, 0.3])
def test_an_unloaded_plate_with_no_supports_moves_only_to_get_clear(height):
    state = ps.ContactSolver(naghdi(plate(height=height)), FLOOR).solve()
    assert (state.contact_force, state.iterations) == (0, 1)
    assert state.probe("displacement", (0.2, 0.3)) == pytest.approx([0, 0, max(0.05 - height, 0)], abs=1e-8)


def test_a_wall_stands_on_its_edge():
    """Only the constraints on free edges keep it from sinking by a part of a cell."""
    shell = naghdi(plate(), load=(-3, 0, 0))
    state = ps.ContactSolver(shell, ps.Plane((-0.2, 0, 0), (1, 0, 0))).solve()
    assert state.probe("displacement", (0, 0.5))[0] == pytest.approx(-0.2, abs=1e-8)
    assert state.strain_energy == pytest.approx(3**2 / (6 * YOUNG * 0.1), rel=1e-5)
    assert state.probe("contact_line_force", (0, 0.5)) == pytest.approx(3, rel=1e-3)


def check_ring(method, cells=32, thickness=0.01, crowding=0.49):
    """A ring shortens by (π/4 − 2/π) P R³/D. Nothing but the planes holds it, and there is no load."""
    mesh, squeeze = fd.PeriodicRectangleMesh(cells, 1, 1, 1, direction="x"), 1e-3

    def chart(s, t):
        # Cells crowd towards the lines of contact.
        angle = 2 * fd.pi * s - fd.Constant(crowding) * fd.sin(4 * fd.pi * s)
        return fd.sin(angle), 0.1 * t, fd.cos(angle)

    shell = koiter(ps.Midsurface.from_chart(mesh, chart), thickness)
    reach = 1 + thickness / 2 - squeeze / 2
    planes = [level(-reach), ps.Plane((0, 0, reach), (0, 0, -1))]
    state = ps.ContactSolver(shell, planes, method=method).solve()
    force = 0.1 * squeeze * rigidity(thickness) / (math.pi / 4 - 2 / math.pi)
    assert state.contact_reactions[:, 2] == pytest.approx([force, -force], rel=5e-3)
    assert state.contact_force < 1e-4 * force
    # The gaps hardly feel a spin, so a method could add any.
    assert abs(state.displacement.dat.data_ro).max() == pytest.approx(squeeze / 2, rel=0.01)
    return state


@pytest.mark.parametrize("method", METHODS)
def test_a_ring_is_squeezed_between_two_planes(method):
    check_ring(method)


def test_the_active_set_finds_the_ring_however_it_is_rounded_meshed_or_sized():
    rings = [{"crowding": 0.49 - k * 1e-10} for k in range(1, 6)]
    rings += [{"cells": n, "thickness": e, "crowding": 0.4} for n in (24, 48) for e in (0.001, 0.003, 0.03)]
    for ring in rings:
        assert check_ring("active_set", **ring).iterations < 30, ring


@pytest.mark.parametrize("method", METHODS)
def test_a_ball_settles_in_a_bowl_and_on_the_floor(method):
    """The constraints are means over cells, so a single point of contact sinks in by O(h²)."""
    for obstacle, drop in [(ps.Sphere((0, 0, 0), 1.2, hollow=True), 0.175), (level(-1.1), 0.075)]:
        errors = []
        for refinements in (1, 2):
            surface = ps.Midsurface.from_mesh(fd.IcosahedralSphereMesh(1.0, refinements, degree=3))
            state = ps.ContactSolver(naghdi(surface, 0.05, load=(0, 0, -1e-4)), obstacle, method=method).solve()
            assert state.contact_reactions[0] == pytest.approx([0, 0, 4e-4 * np.pi], abs=1e-6)
            errors.append(-state.probe("displacement", (1, 0, 0))[2] - drop)
        assert errors[0] / errors[1] == pytest.approx(4, abs=0.5)


def test_damping_on_the_body_does_not_hold_it_up():
    shell = naghdi(plate(height=0.06), load=(0, 0, -1))
    shell.damping["displacement", "displacement"] += (
        50 * fd.dot(shell.trial["displacement"], shell.test["displacement"]) * shell.dx
    )
    assert ps.ContactSolver(shell, FLOOR).solve().contact_force == pytest.approx(1, rel=1e-6)
