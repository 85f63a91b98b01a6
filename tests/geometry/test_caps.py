"""Flat caps are found by their creases. These tests run on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from format_samples import SAMPLES
from mesh_samples import facet_size, read_written

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes


def solid(build, size, has_names=True):
    def unnamed(occ):
        build(occ)
        return {}

    return read_written(
        lambda path: vessel_meshes.write(path, build if has_names else unnamed, size, order=1, comm=fd.COMM_SELF)
    )


def test_the_caps_of_a_bifurcation_with_and_without_names():
    named, bare = (solid(vessel_meshes.bifurcation(), 0.45, has_names) for has_names in (True, False))
    wall, caps = ps.find_caps(named)
    assert (wall, caps[0], sorted(caps[1:])) == ("wall", "inlet", ["outlet_1", "outlet_2"])
    found_wall, found = ps.find_caps(bare)
    expected = [facet_size(named, face) for face in (wall, *caps)]
    assert [facet_size(bare, face) for face in (found_wall, *found)] == pytest.approx(expected)
    assert ps.find_caps(bare) == (found_wall, found)


def test_rough_and_slanted_caps_on_a_coarse_mesh():
    mesh = solid(vessel_meshes.tube(1, 8), 0.8)
    x = mesh.coordinates.dat.data
    x[:, 2] += 0.6 * x[:, 0] + 0.08 * np.sin(40 * x[:, 0] + 70 * x[:, 1])
    wall, caps = ps.find_caps(mesh)
    assert (wall, sorted(caps)) == ("wall", ["inlet", "outlet"])


def test_shapes_with_no_caps_are_refused():
    with pytest.raises(ValueError, match="no flat face has a crease"):
        ps.find_caps(solid(vessel_meshes.ball(), 0.4))
    with pytest.raises(ValueError, match="every face is flat"):
        ps.find_caps(read_written(SAMPLES["duct.mesh"][0], "duct.mesh"))


def test_caps_with_bevelled_or_rounded_rims():
    def bevelled(occ):
        occ.chamfer([occ.addCylinder(0, 0, 0, 0, 0, 3, 1)], [1, 3], [1, 1], [0.2])

    def rounded(occ):
        occ.fillet([occ.addCylinder(0, 0, 0, 0, 0, 3, 1)], [1, 3], [0.2])

    for mesh in (solid(build, 0.3, has_names=False) for build in (bevelled, rounded)):
        areas = [facet_size(mesh, cap) for cap in ps.find_caps(mesh)[1]]
        assert areas == pytest.approx(2 * [np.pi * 0.8**2], rel=0.05)


def test_the_flat_tip_of_a_blunt_cone_is_no_cap():
    mesh = solid(lambda occ: occ.addCone(0, 0, 0, 0, 0, 1, 1.6, 0.6), 0.4, has_names=False)
    assert [facet_size(mesh, cap) for cap in ps.find_caps(mesh)[1]] == pytest.approx([np.pi * 1.6**2], rel=0.05)
