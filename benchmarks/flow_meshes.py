"""Gmsh meshes for the published cases of flow with inertia."""

import math
import tempfile
from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes


def meshed(build, comm=fd.COMM_WORLD):
    """The mesh that `build(occ)` generates on the first rank."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(comm.bcast(folder)) / "case.msh"

        def write():
            with vessel_meshes.gmsh_model() as occ:
                build(occ)
                gmsh.write(str(path))

        vessel_meshes.on_first_rank(write, comm)
        return ps.read_mesh(path, comm=comm)


def name_faces(occ, dimension, name_of):
    """Name each part of the boundary by its centre."""
    occ.synchronize()
    groups = {}
    for _, tag in gmsh.model.getEntities(dimension - 1):
        groups.setdefault(name_of(*occ.getCenterOfMass(dimension - 1, tag)), []).append(tag)
    for name, tags in groups.items():
        gmsh.model.addPhysicalGroup(dimension - 1, tags, name=name)
    gmsh.model.addPhysicalGroup(dimension, [tag for _, tag in gmsh.model.getEntities(dimension)], name="fluid")


def cylinder_in_channel(dimension, near, far, layers=0):
    """Schäfer and Turek's, with cells of one size on the cylinder that grow to another.

    The duct is the half with z < 0.205, in `layers` of cells. Its cut is named "mirror".
    """
    length, centre = (2.2, 0.2) if dimension == 2 else (2.5, 0.5)

    def name_of(x, y, z):
        if math.hypot(x - centre, y - 0.2) < 0.01:
            return "cylinder"
        if z > 0.2049:
            return "mirror"
        return "inlet" if x < 1e-6 else "outlet" if x > length - 1e-6 else "wall"

    def size(dim, tag, x, y, z, default):
        distance = math.hypot(x - centre, y - 0.2) - 0.05
        return min(near + 0.2 * max(distance, 0), far * (1 + 3 * max(x - centre - 0.4, 0)))

    def build(occ):
        plan, _ = occ.cut(
            [(2, occ.addRectangle(0, 0, 0, length, 0.41))], [(2, occ.addDisk(centre, 0.2, 0, 0.05, 0.05))]
        )
        if dimension == 3:
            occ.extrude(plan, 0, 0, 0.205, [1] * layers, (np.arange(1, layers + 1) / layers) ** 1.5)
        name_faces(occ, dimension, name_of)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(size)
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(2)

    return meshed(build)


def quarter_tube(radius, length, across, along, crowding=0.0, comm=fd.COMM_WORLD):
    """Flat cells in the part of a tube with x, y > 0, whose cuts are named "x" and "y".

    Args:
        across: The number of cells on a radius.
        crowding: The cells at the wall are thinner by this share.
    """

    def name_of(x, y, z):
        ends = "inlet" if z < 1e-6 else "outlet" if z > length / radius - 1e-6 else None
        return ends or ("x" if x < 1e-6 else "y" if y < 1e-6 else "wall")

    def build(occ):
        section, _ = occ.intersect([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, 0, 0, 2, 2))])
        occ.extrude(section, 0, 0, length / radius, numElements=[along])
        name_faces(occ, 3, name_of)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1 / across)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / across)
        gmsh.model.mesh.generate(3)
        tags, points, _ = gmsh.model.mesh.getNodes()
        for tag, (x, y, z) in zip(tags, points.reshape(-1, 3), strict=True):
            stretch = 1 + crowding * (1 - x * x - y * y) / 2
            gmsh.model.mesh.setNode(tag, radius * np.array([stretch * x, stretch * y, z]), [])

    return meshed(build, comm)


def mirrors():
    """The conditions on the cuts of a `quarter_tube`, for its fluid or its wall."""
    return [ps.Symmetry("x", (1, 0, 0)), ps.Symmetry("y", (0, 1, 0))]
