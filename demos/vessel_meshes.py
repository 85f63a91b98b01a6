"""Second-order Gmsh meshes of vessels, with faces named "wall", "inlet" and "outlet" (or "outlet_1" and so on)."""

import math
from contextlib import contextmanager

import gmsh
import numpy as np
from mpi4py import MPI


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


def write(path, build, size, order=2, scale=1.0, comm=MPI.COMM_WORLD):
    """Mesh a solid on the first rank. `build(occ)` makes it, and returns the centres of its named flat faces."""
    on_first_rank(lambda: _write(path, build, size, order, scale), comm)
    return path


def _write(path, build, size, order, scale):
    with gmsh_model() as occ:
        ends = build(occ)
        occ.synchronize()
        faces = [tag for _, tag in gmsh.model.getEntities(2)]
        for name, centre in ends.items():
            face = min(faces, key=lambda tag, c=centre: math.dist(occ.getCenterOfMass(2, tag), c))
            faces.remove(face)
            gmsh.model.addPhysicalGroup(2, [face], name=name)
        gmsh.model.addPhysicalGroup(2, faces, name="wall")
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], name="lumen")
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        gmsh.option.setNumber("Mesh.ScalingFactor", scale)
        gmsh.write(str(path))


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


def carotid(radius=1.0):
    """A common carotid that goes on through a sinus into the internal one, with the external one as a branch."""

    def loft(occ, sections):
        """Each section is x, y, its radius, and the angle of its axis from that of y."""
        wires = []
        for x, y, size, angle in sections:
            axis, up = [math.sin(angle), math.cos(angle), 0], [0, 0, -1]
            wires.append(occ.addWire([occ.addCircle(x * radius, y * radius, 0, size * radius, zAxis=axis, xAxis=up)]))
        return occ.addThruSections(wires, maxDegree=3)

    def build(occ):
        trunk = [(0, -5, 1, 0), (0, -3.5, 1, 0), (0, -2, 1, 0), (0.1, -0.6, 1.05, 0.1)]
        internal = [(0.65, 1.1, 1.12, 0.4), (1.35, 2.8, 0.95, 0.35), (1.75, 4.3, 0.75, 0.2), (1.95, 6, 0.72, 0.08)]
        external = [(0.1, -1.6, 0.75, -0.3), (-0.5, 0, 0.72, -0.48), (-1.35, 1.6, 0.62, -0.45)]
        external += [(-2, 3.4, 0.58, -0.25), (-2.3, 5.4, 0.56, -0.1)]
        occ.fuse(loft(occ, trunk + internal), loft(occ, external))
        ends = {"inlet": trunk[0], "outlet_1": internal[-1], "outlet_2": external[-1]}
        return {name: (x * radius, y * radius, 0) for name, (x, y, _, _) in ends.items()}

    return build


def ball(radius=1.0):
    def build(occ):
        occ.addSphere(0, 0, 0, radius)
        return {}

    return build
