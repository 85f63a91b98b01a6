"""Sample vessels. Old checkpoints load only on the very same meshes, so no number or order here may change."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..geometry.reader import read_mesh
from .gmsh_session import PRISM, QUADRILATERAL, TRIANGLE, gmsh_model, on_first_rank

Shape = Callable[[Any], dict[str, Any]]
"""Builds a solid in Gmsh's OpenCASCADE kernel, and returns the centres of its flat faces by name."""


def sample_vessel(
    shape: str, size: float, *, radius: float = 1.0, length: float = 4.0, order: int = 2, layer: float = 0.0
) -> fd.MeshGeometry:
    """A mesh of tetrahedra with the faces "wall", "inlet", and "outlet" or "outlet_1" and "outlet_2". Collective.

    Args:
        shape: "tube", which runs along z from the origin, "bifurcation" or "carotid".
        size: The size of the cells, in radii.
        radius: The inlet's radius, in the units that the mesh is to have.
        length: The length of a tube, in radii.
        order: 2 for curved cells, or 1 for flat ones.
        layer: The thickness of a layer of prisms under the wall, in radii. It needs flat cells.

    Raises:
        ValueError: If the shape is unknown, or a number is out of range.
        ImportError: If Gmsh is missing.
    """
    shapes = {"tube": tube(1, length), "bifurcation": bifurcation(), "carotid": carotid()}
    if shape not in shapes:
        raise ValueError(f"shape must be one of {', '.join(map(repr, shapes))}, but is {shape!r}.")
    if not all(0 < value < math.inf for value in (size, radius, length)):
        raise ValueError(f"size, radius and length must be positive, but are {size}, {radius} and {length}.")
    if order not in (1, 2) or layer < 0 or (layer and order == 2):
        raise ValueError(f"Take order=2 and no layer, or order=1 and a layer of 0 or more, not {order} and {layer}.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(MPI.COMM_WORLD.bcast(folder)) / f"{shape}.msh"
        return read_mesh(write(path, shapes[shape], size, order, radius, layer=layer))


def write(
    path: Path,
    build: Shape,
    size: float,
    order: int = 2,
    scale: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
    layer: float = 0.0,
) -> Path:
    """Mesh a shape into a file, on the first rank. The faces that it does not name are the "wall"."""

    def generate() -> None:
        with gmsh_model() as occ:
            import gmsh

            ends, caps = build(occ), []
            occ.synchronize()
            wall = [tag for _, tag in gmsh.model.getEntities(2)]
            for name, centre in ends.items():
                caps.append(wall.pop(np.argmin([math.dist(occ.getCenterOfMass(2, tag), centre) for tag in wall])))
                gmsh.model.addPhysicalGroup(2, caps[-1:], name=name)
            gmsh.model.addPhysicalGroup(2, wall, name="wall")
            gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], name="lumen")
            for option, value in {"MeshSizeMin": size, "MeshSizeMax": size, "ScalingFactor": scale}.items():
                gmsh.option.setNumber(f"Mesh.{option}", value)
            if layer:
                _generate_with_layer(gmsh.model.mesh, wall, caps, layer)
            else:
                gmsh.model.mesh.generate(3)
            gmsh.model.mesh.setOrder(order)
            gmsh.write(str(path))

    on_first_rank(generate, comm)
    return path


def _generate_with_layer(mesh: Any, wall: list[int], caps: list[int], thickness: float) -> None:
    """Draw the wall in, fill it with tetrahedra, and put it back with prisms behind it."""
    mesh.generate(2)
    tags, coordinates, _ = mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    triangles = {face: mesh.getElementsByType(TRIANGLE, face)[1].astype(int).reshape(-1, 3) for face in wall + caps}
    skin, normals = np.vstack([triangles[face] for face in wall]), np.zeros_like(points)
    areas = np.cross(*(points[skin[:, i]] - points[skin[:, 0]] for i in (1, 2)))
    np.add.at(normals, skin, (areas / np.linalg.norm(areas, axis=1, keepdims=True))[:, None])
    edges, counts = np.unique(np.sort(skin[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0, return_counts=True)
    rims = {}
    for cap in caps:
        on_cap = triangles[cap].ravel()
        rims[cap] = rim = edges[(counts == 1) & np.isin(edges, on_cap).all(axis=1)]
        # A rim moves within the plane of its cap, so that the cap stays flat.
        axis = np.linalg.svd(points[on_cap] - points[on_cap].mean(axis=0), full_matrices=False)[2][2]
        normals[rim] -= (normals[rim] @ axis)[..., None] * axis

    moved = np.unique(skin)
    for node in moved:
        mesh.setNode(node, points[node] - thickness * normals[node] / np.linalg.norm(normals[node]), [])
    mesh.generate(3)
    shift = int(mesh.getMaxNodeTag())
    mesh.addNodes(3, 1, moved + shift, points[moved].ravel())
    mesh.addElementsByType(1, PRISM, [], np.hstack([skin, skin + shift]).ravel())
    for face in wall:
        mesh.removeElements(2, face)
        mesh.addElementsByType(face, TRIANGLE, [], (triangles[face] + shift).ravel())
    for cap, rim in rims.items():
        mesh.addElementsByType(cap, QUADRILATERAL, [], np.hstack([rim, rim[:, ::-1] + shift]).ravel())


def tube(radius: float = 1.0, length: float = 4.0) -> Shape:
    def build(occ: Any) -> dict[str, Any]:
        occ.addCylinder(0, 0, 0, 0, 0, length, radius)
        return {"inlet": (0, 0, 0), "outlet": (0, 0, length)}

    return build


def bend(radius: float = 0.3, centreline: float = 1.5, angle: float = 2 * math.pi / 3) -> Shape:
    def build(occ: Any) -> dict[str, Any]:
        occ.addTorus(0, 0, 0, centreline, radius, angle=angle)
        return {"inlet": (centreline, 0, 0), "outlet": (centreline * math.cos(angle), centreline * math.sin(angle), 0)}

    return build


def ball() -> Shape:
    def build(occ: Any) -> dict[str, Any]:
        occ.addSphere(0, 0, 0, 1)
        return {}

    return build


def bifurcation() -> Shape:
    """A trunk of radius 1 with two narrower branches, joined by a bulb."""

    def build(occ: Any) -> dict[str, Any]:
        x, y = 3.5 * math.sin(0.9), 3.5 * math.cos(0.9)
        ends = {"inlet": (0, -3.5, 0), "outlet_1": (x, y, 0), "outlet_2": (-x, y, 0)}
        parts = [(3, occ.addCylinder(0, 0, 0, *end, 1 if name == "inlet" else 0.7)) for name, end in ends.items()]
        occ.fuse([(3, occ.addSphere(0, 0, 0, 1.25))], parts)
        return ends

    return build


def carotid() -> Shape:
    """A common carotid of radius 1 that goes on through a sinus into the internal one, and the external one."""
    # Each section is x, y, its radius, and the angle of its axis from that of y.
    trunk = [(0, -4, 1, 0), (0, -3, 1, 0), (0, -2, 1, 0), (0.1, -0.6, 1.05, 0.1)]
    internal = [(0.65, 1.1, 1.12, 0.4), (1.35, 2.8, 0.95, 0.35), (1.75, 4.3, 0.75, 0.2), (1.9, 5.4, 0.72, 0.1)]
    external = [(0.1, -1.6, 0.75, -0.3), (-0.5, 0, 0.72, -0.48), (-1.35, 1.6, 0.62, -0.45)]
    external += [(-2, 3.4, 0.58, -0.25), (-2.25, 4.8, 0.56, -0.13)]

    def build(occ: Any) -> dict[str, Any]:
        def circle(x: float, y: float, radius: float, angle: float) -> int:
            axis = [math.sin(angle), math.cos(angle), 0]
            return occ.addWire([occ.addCircle(x, y, 0, radius, zAxis=axis, xAxis=[0, 0, -1])])

        occ.fuse(*(occ.addThruSections([circle(*s) for s in arm], maxDegree=3) for arm in (trunk + internal, external)))
        return {"inlet": (*trunk[0][:2], 0), "outlet_1": (*internal[-1][:2], 0), "outlet_2": (*external[-1][:2], 0)}

    return build
