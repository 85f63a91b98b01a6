"""Boundary parts and subdomains. These tests run on any number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from mesh_samples import COMM, LENGTH, RADIUS, facet_size, gmsh_session, normal, read_written, size, write_tube

from firedrake_poroshell.geometry.names import facet_ids
from firedrake_poroshell.geometry.submeshes import boundary_part, outward_signs, subdomain


def coupling(part, parent_integral="ds"):
    return fd.Measure("dx", part, intersect_measures=(fd.Measure(parent_integral, part.submesh_parent),))(degree=6)


def assert_coupled(part):
    """The part and its parent agree on where each quadrature point is, and on which way is out."""
    parent = part.submesh_parent
    position = fd.Function(parent.coordinates).assign(parent.coordinates)
    gap = position - fd.SpatialCoordinate(part)
    turn = fd.FacetNormal(parent) - normal(part, outward_signs(part))
    assert fd.assemble((gap**2 + turn**2) * coupling(part)) < 1e-24


def test_the_wall_of_a_curved_tube():
    mesh = read_written(lambda path: write_tube(path, ElementOrder=2))
    wall = boundary_part(mesh, "2")
    assert size(wall, "2") == pytest.approx(2 * np.pi * RADIUS * LENGTH, rel=1e-3)
    assert_coupled(wall)
    ring = pytest.approx(2 * np.pi * RADIUS, rel=1e-3)
    for name in ("entrée du tube", "outlet", "top ring", 2):
        assert facet_size(wall, name) == ring
    assert facet_size(wall, ["top ring", "outlet"]) == ring
    assert facet_size(wall, ["top ring", "entrée du tube"]) / 2 == ring
    assert facet_size(wall, ["ends", "on_boundary"]) / 2 == ring
    with pytest.raises(ValueError, match="id 1 is ambiguous"):
        facet_ids(wall, 1)
    with pytest.raises(ValueError, match="No facets have the id 3"):
        facet_ids(wall, 3)

    cap = boundary_part(mesh, ["2", "outlet"])
    assert facet_size(cap, "on_boundary") == ring
    assert size(cap, "ends") == pytest.approx(np.pi * RADIUS**2, rel=2e-3)
    with pytest.raises(ValueError, match="'top ring' has no facets"):
        facet_ids(boundary_part(mesh, "entrée du tube"), "top ring")


def test_parts_of_a_box_with_any_overlap():
    overlaps = fd.DistributedMeshOverlapType
    for overlap in [(overlaps.FACET, 1), (overlaps.VERTEX, 1), (overlaps.NONE, 0)]:
        mesh = fd.BoxMesh(8, 3, 3, 4, 1, 1, distribution_parameters={"overlap_type": overlap})
        mesh.coordinates.dat.data[:, 1] *= 2
        end = boundary_part(mesh, 1)
        assert COMM.size == 1 or 0 in COMM.allgather(end.cell_set.size)
        assert (size(end), facet_size(end, 3), facet_size(end, 5)) == pytest.approx((2, 1, 2))
        assert_coupled(end)

        sides = boundary_part(mesh, [3, 4, 5, 6])
        assert (size(sides), size(sides, 5), facet_size(sides, 2)) == pytest.approx((24, 8, 6))
        assert fd.assemble(1 * fd.ds(domain=sides, degree=6)) == pytest.approx(12)
        assert_coupled(sides)

        # A trace, found by projection, needs the matrices and halos of both meshes to be right.
        volume, surface = fd.FunctionSpace(mesh, "CG", 2), fd.FunctionSpace(sides, "CG", 2)
        x, y = fd.SpatialCoordinate(mesh), fd.SpatialCoordinate(sides)
        field, trace = fd.Function(volume).interpolate(x[0] * x[1]), fd.Function(surface)
        test = fd.TestFunction(surface)
        mass = fd.assemble(fd.TrialFunction(surface) * test * fd.dx(sides))
        fd.solve(mass, trace, fd.assemble(field * test * coupling(sides)))
        assert fd.assemble((trace - y[0] * y[1]) ** 2 * fd.dx(sides)) < 1e-20
        assert surface.dim() == 17 * 24


def test_interior_edges_of_a_part_are_right_or_refused():
    # Dealing the cells out in turn leaves neighbours on the boundary on different ranks.
    owners = np.arange(48 if COMM.rank == 0 else 0) % COMM.size
    partition = (
        np.bincount(owners, minlength=COMM.size).astype(fd.PETSc.IntType),
        owners.argsort().astype(fd.PETSc.IntType),
    )
    for overlap in (fd.DistributedMeshOverlapType.VERTEX, fd.DistributedMeshOverlapType.NONE):
        thin = overlap.name == "NONE"
        mesh = fd.UnitCubeMesh(
            2, 2, 2, distribution_parameters={"partition": partition, "overlap_type": (overlap, int(not thin))}
        )
        part = boundary_part(mesh, "on_boundary")
        assert_coupled(part)
        if thin and COMM.size > 1:
            with pytest.raises(ValueError, match="VERTEX"):
                fd.assemble(1 * fd.dS(part))
        else:
            assert fd.assemble(1 * fd.dS(part)) == pytest.approx(24 + 12 * np.sqrt(2))


def write_two_layers(path):
    """A 4 × 1 fluid, and beside it a 0.5 × 1 solid."""
    with gmsh_session(path, 2, MeshSizeMax=0.5) as model:
        occ = model.occ
        occ.fragment([(2, occ.addRectangle(0, 0, 0, 4, 1))], [(2, occ.addRectangle(4, 0, 0, 0.5, 1))])
        occ.synchronize()

        def within(dimension, x0, y0, x1, y1):
            found = model.getEntitiesInBoundingBox(x0 - 0.1, y0 - 0.1, -1, x1 + 0.1, y1 + 0.1, 1, dimension)
            return [tag for _, tag in found]

        model.addPhysicalGroup(2, [1], name="fluid")
        model.addPhysicalGroup(2, [2], name="solid")
        model.addPhysicalGroup(1, within(1, 4, 0, 4, 1), name="interface")
        model.addPhysicalGroup(1, within(1, 0, 0, 4, 0), name="bed")
        model.addPhysicalGroup(1, within(1, 0, 1, 4.5, 1), name="lid")
        model.addPhysicalGroup(0, within(0, 4, 1, 4, 1), name="corner")


def test_subdomains_and_their_interface():
    mesh = read_written(write_two_layers)
    solid = subdomain(mesh, "solid")
    assert COMM.size == 1 or 0 in COMM.allgather(solid.cell_set.size)
    assert (size(solid, "solid"), facet_size(solid, "lid")) == pytest.approx((0.5, 0.5))
    assert (facet_size(solid, "interface"), facet_size(solid, "on_boundary")) == pytest.approx((1, 3))
    with pytest.raises(ValueError, match="'bed' has no facets"):
        facet_ids(solid, "bed")

    interface = boundary_part(mesh, "interface")
    height = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh)[1])
    assert fd.assemble(height("+") * fd.SpatialCoordinate(interface)[1] * coupling(interface, "dS")) == pytest.approx(
        1 / 3
    )
    for name, expected in [("corner", 1), ("lid", 1), ("bed", 0)]:
        end = fd.ds(facet_ids(interface, name), domain=interface)
        assert fd.assemble((1 + fd.SpatialCoordinate(interface)[1]) * end) == pytest.approx(1 + expected)
    with pytest.raises(ValueError, match="both sides"):
        outward_signs(interface)

    for side, direction in [("fluid", 1), ("solid", -1)]:
        edge = boundary_part(subdomain(mesh, side), "interface")
        tangent = fd.Jacobian(edge)[:, 0]
        assert fd.assemble(outward_signs(edge) * fd.sign(tangent[1]) * fd.dx) == pytest.approx(direction)


def test_parts_keep_coordinates_of_any_degree():
    flat = fd.UnitCubeMesh(2, 2, 2)
    x, y, z = fd.SpatialCoordinate(flat)
    bent = fd.as_vector([x, y, z * (1 + x**2 * y)])
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 4)).interpolate(bent))
    assert size(boundary_part(mesh, 4)) == pytest.approx(4 / 3, rel=1e-12)
    assert size(subdomain(mesh, lambda x, y, z: x < 0.6)) == pytest.approx(1 / 2 + 1 / 48, rel=1e-12)


def test_hexahedra_are_refused_with_advice():
    with pytest.raises(ValueError, match="hexahedral=False"):
        boundary_part(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), 1)
