"""Gmsh meshes of vessels, with faces named "wall", "inlet" and "outlet" (or "outlet_1" and so on)."""

import math
from contextlib import contextmanager

import gmsh
import numpy as np
from mpi4py import MPI

TRIANGLE, QUADRILATERAL, PRISM = 2, 3, 6
"""Gmsh's numbers for them."""


@contextmanager
def gmsh_model():
    gmsh.initialize(argv=[], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh.model.occ
    finally:
        gmsh.finalize()


def on_first_rank(action, comm=MPI.COMM_WORLD):
    """If the action fails, every rank raises, so that none is left waiting."""
    failure = None
    try:
        if comm.rank == 0:
            action()
    except Exception as error:
        failure = error
    if shared := comm.bcast(failure):
        raise failure or shared


def write(path, build, size, order=2, scale=1.0, comm=MPI.COMM_WORLD, layer=0.0):
    """Mesh a solid on the first rank. `build(occ)` makes it, and returns the centres of its named flat faces.

    `layer` is the thickness of a layer of prisms under the wall of a first-order mesh.
    """
    on_first_rank(lambda: _write(path, build, size, order, scale, layer), comm)
    return path


def _write(path, build, size, order, scale, layer):
    with gmsh_model() as occ:
        ends, caps = build(occ), []
        occ.synchronize()
        faces = [tag for _, tag in gmsh.model.getEntities(2)]
        for name, centre in ends.items():
            face = min(faces, key=lambda tag, c=centre: math.dist(occ.getCenterOfMass(2, tag), c))
            faces.remove(face)
            caps.append(face)
            gmsh.model.addPhysicalGroup(2, [face], name=name)
        gmsh.model.addPhysicalGroup(2, faces, name="wall")
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], name="lumen")
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        if layer:
            _generate_with_layer(faces, caps, layer)
        else:
            gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        gmsh.option.setNumber("Mesh.ScalingFactor", scale)
        gmsh.write(str(path))


def _generate_with_layer(wall, caps, thickness):
    """Draw the wall in, fill it with tetrahedra, and put it back with prisms behind it."""
    mesh = gmsh.model.mesh
    mesh.generate(2)
    tags, coordinates, _ = mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)

    def nodes_of(kind, tag):
        return mesh.getElementsByType(kind, tag)[1].astype(int)

    sheets = [nodes_of(TRIANGLE, face).reshape(-1, 3) for face in wall]
    skin, normals = np.vstack(sheets), np.zeros_like(points)
    areas = np.cross(*(points[skin[:, i]] - points[skin[:, 0]] for i in (1, 2)))
    np.add.at(normals, skin, (areas / np.linalg.norm(areas, axis=1, keepdims=True))[:, None])
    edges, counts = np.unique(np.sort(skin[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0, return_counts=True)
    rims = {}
    for cap in caps:
        on_cap = nodes_of(TRIANGLE, cap)
        rims[cap] = rim = edges[(counts == 1) & np.isin(edges, on_cap).all(axis=1)]
        axis = np.linalg.svd(points[on_cap] - points[on_cap].mean(axis=0), full_matrices=False)[2][2]
        normals[rim] -= (normals[rim] @ axis)[..., None] * axis

    moved = np.unique(skin)
    for node in moved:
        mesh.setNode(node, points[node] - thickness * normals[node] / np.linalg.norm(normals[node]), [])
    mesh.generate(3)
    shift = int(mesh.getMaxNodeTag())
    mesh.addNodes(3, 1, moved + shift, points[moved].ravel())
    mesh.addElementsByType(1, PRISM, [], np.hstack([skin, skin + shift]).ravel())
    for face, sheet in zip(wall, sheets, strict=True):
        mesh.removeElements(2, face)
        mesh.addElementsByType(face, TRIANGLE, [], (sheet + shift).ravel())
    for cap, rim in rims.items():
        mesh.addElementsByType(cap, QUADRILATERAL, [], np.hstack([rim, rim[:, ::-1] + shift]).ravel())


def tube(radius=1.0, length=4.0):
    def build(occ):
        occ.addCylinder(0, 0, 0, 0, 0, length, radius)
        return {"inlet": (0, 0, 0), "outlet": (0, 0, length)}

    return build


def bend(radius=0.3, centreline=1.5, angle=2 * math.pi / 3):
    """Part of a torus."""

    def build(occ):
        occ.addTorus(0, 0, 0, centreline, radius, angle=angle)
        return {"inlet": (centreline, 0, 0), "outlet": (centreline * math.cos(angle), centreline * math.sin(angle), 0)}

    return build


def bifurcation(radius=1.0):
    """A trunk with two narrower branches, joined by a bulb."""

    def build(occ):
        ends = {"inlet": (0, -3.5 * radius, 0)}
        parts = [occ.addCylinder(0, 0, 0, *ends["inlet"], radius)]
        for name, angle in (("outlet_1", 0.9), ("outlet_2", -0.9)):
            ends[name] = tuple(3.5 * radius * np.array([math.sin(angle), math.cos(angle), 0]))
            parts.append(occ.addCylinder(0, 0, 0, *ends[name], 0.7 * radius))
        occ.fuse([(3, occ.addSphere(0, 0, 0, 1.25 * radius))], [(3, part) for part in parts])
        return ends

    return build


def carotid():
    """A common carotid of radius 1 that goes on through a sinus into the internal one, and the external one."""

    def loft(occ, sections):
        """Each section is x, y, its radius, and the angle of its axis from that of y."""
        wires = []
        for x, y, size, angle in sections:
            axis, up = [math.sin(angle), math.cos(angle), 0], [0, 0, -1]
            wires.append(occ.addWire([occ.addCircle(x, y, 0, size, zAxis=axis, xAxis=up)]))
        return occ.addThruSections(wires, maxDegree=3)

    def build(occ):
        trunk = [(0, -4, 1, 0), (0, -3, 1, 0), (0, -2, 1, 0), (0.1, -0.6, 1.05, 0.1)]
        internal = [(0.65, 1.1, 1.12, 0.4), (1.35, 2.8, 0.95, 0.35), (1.75, 4.3, 0.75, 0.2), (1.9, 5.4, 0.72, 0.1)]
        external = [(0.1, -1.6, 0.75, -0.3), (-0.5, 0, 0.72, -0.48), (-1.35, 1.6, 0.62, -0.45)]
        external += [(-2, 3.4, 0.58, -0.25), (-2.25, 4.8, 0.56, -0.13)]
        occ.fuse(loft(occ, trunk + internal), loft(occ, external))
        ends = {"inlet": trunk[0], "outlet_1": internal[-1], "outlet_2": external[-1]}
        return {name: (x, y, 0) for name, (x, y, _, _) in ends.items()}

    return build


def ball(radius=1.0):
    def build(occ):
        occ.addSphere(0, 0, 0, radius)
        return {}

    return build
