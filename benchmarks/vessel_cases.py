"""The geometries and the box of parameters on which the fluid-shell solver is measured, in SI units."""

import itertools
from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes

RADIUS, VISCOSITY = 5e-3, 3.5e-3
ARTERY = {
    "dt": 1e-2,
    "permeability": 1e-16,
    "young": 1e6,
    "storage": 1e-8,
    "slip": 1.0,
    "poisson": 0.3,
    "slenderness": 0.05,
}
FILTER = ARTERY | {"dt": 1.0, "permeability": 1e-13, "young": 2e9, "storage": 4e-10, "slenderness": 0.1}


def channel(occ):
    occ.addBox(0, 0, 0, 6, 3, 1.5)
    sides = {"inlet": (0, 1.5, 0.75), "outlet": (6, 1.5, 0.75), "floor": (3, 1.5, 0)}
    return sides | {"left": (3, 0, 0.75), "right": (3, 3, 0.75)}


def ellipsoid(occ):
    """Not a ball, in which a fluid with no friction at the wall could spin at any speed."""
    occ.dilate([(3, occ.addSphere(0, 0, 0, 1))], 0, 0, 0, 1.2, 1, 0.85)
    return {}


SHAPES = {
    "tube": vessel_meshes.tube(),
    "bend": vessel_meshes.bend(1, 4),
    "bifurcation": vessel_meshes.bifurcation(),
    "long tube": vessel_meshes.tube(1, 100),
    "membrane": channel,
    "cavity": ellipsoid,
}


def mesh_file(folder, shape, size):
    """A mesh in units of the radius."""
    path = Path(folder) / f"{shape}-{size}.msh"
    if fd.COMM_WORLD.bcast(path.exists()):
        return path
    if shape == "layered tube":
        vessel_meshes.on_first_rank(lambda: write_layered_tube(path, size), fd.COMM_WORLD)
        return path
    return vessel_meshes.write(path, SHAPES[shape], size, scale=RADIUS)


def write_layered_tube(path, size, depths=(0.22, 0.11, 0.05, 0.015, 0)):
    """A tube of flat cells with four layers of prisms under its wall, whose `depths` are shares of the cell size."""
    with vessel_meshes.gmsh_model() as occ:
        occ.addCylinder(0, 0, 0, 0, 0, 4, 1)
        occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(3)
        tags, points, _ = gmsh.model.mesh.getNodes()
        points = points.reshape(-1, 3)[np.argsort(tags)]
        cells = gmsh.model.mesh.getElementsByType(4)[1].reshape(-1, 4) - 1
        side = gmsh.model.mesh.getElementsByType(2, 1)[1].reshape(-1, 3) - 1
    skin = np.unique(side)
    shrinking = [np.array([1 - size * depth] * 2 + [1]) for depth in depths]
    nodes = np.vstack([points * shrinking[0], *(points[skin] * factor for factor in shrinking[1:])])
    places = np.searchsorted(skin, np.sort(side, axis=1)).astype(np.uint64)
    sheets = [skin[places], *(len(points) + i * len(skin) + places for i in range(len(depths) - 1))]
    prisms = np.vstack([np.hstack(pair) for pair in itertools.pairwise(sheets)])
    cells = np.vstack([cells, prisms[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4)])
    faces = cells[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3)
    inlet, outlet = (faces[(abs(nodes[faces, 2] - z) < 1e-9).all(axis=1)] for z in (0, 4))
    with vessel_meshes.gmsh_model():
        groups = {"fluid": (3, 4, cells), "wall": (2, 2, sheets[-1]), "inlet": (2, 2, inlet), "outlet": (2, 2, outlet)}
        for name, (dimension, kind, elements) in groups.items():
            tag = gmsh.model.addDiscreteEntity(dimension)
            if dimension == 3:
                gmsh.model.mesh.addNodes(3, tag, 1 + np.arange(len(nodes)), RADIUS * nodes.ravel())
            gmsh.model.mesh.addElementsByType(tag, kind, [], 1 + elements.ravel())
            gmsh.model.addPhysicalGroup(dimension, [tag], name=name)
        gmsh.write(str(path))


def sample(random):
    """A point of the box. Storage and slip are zero one time in four."""

    def spread(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    return {
        "dt": spread(1e-5, 1e2),
        "permeability": spread(1e-19, 1e-9),
        "young": spread(1e4, 1e11),
        "storage": spread(1e-12, 1e-6) * (random.random() > 0.25),
        "slip": spread(1e-2, 1e2) * (random.random() > 0.25),
        "poisson": random.uniform(0, 0.49),
        "slenderness": spread(0.002, 0.1),
    }


class Case:
    """A model whose parameters are Constants, so that one assembly of the fluid serves every point of the box."""

    def __init__(self, path, shape, thickness_degree=None, density=None):
        mesh, self.constants = ps.read_mesh(path), {name: fd.Constant(value) for name, value in ARTERY.items()}
        c, surface = self.constants, ps.Midsurface.from_boundary(mesh, "wall")
        supports, bcs, squeeze = [ps.Clamped("on_boundary")], [ps.FlowRate("inlet", inflow=1e-6)], None
        if shape == "cavity":
            # A closed wall is held by nothing, and is squeezed at its poles.
            supports, bcs, squeeze = [], [], -100 * (surface.x[2] / fd.Constant(RADIUS)) ** 2
        elif shape == "membrane":
            bcs += [ps.NoSlip(["floor", "left", "right"]), ps.Pressure("outlet", 10)]
        else:
            bcs += [ps.Pressure(["outlet_1", "outlet_2"] if shape == "bifurcation" else "outlet", 10)]
        thickness, material = c["slenderness"] * fd.Constant(RADIUS), ps.Elastic(c["young"], c["poisson"])
        shell = ps.NaghdiShell(surface, thickness, material, pressure=squeeze, bcs=supports)
        pores = ps.Pores(0.8, c["storage"], c["permeability"], VISCOSITY)
        wall = ps.BiotShell(shell, pores, outer=ps.Drained(), thickness_degree=thickness_degree)
        self.model = ps.StokesBiotShell(ps.Stokes(mesh, VISCOSITY, bcs, density=density), wall, slip=c["slip"])

    def stepper(self, parameters, solver_parameters, time=None):
        for name, value in parameters.items():
            self.constants[name].assign(value)
        return ps.TimeStepper(self.model, self.constants["dt"], time, solver_parameters=solver_parameters)


def differences(state, reference):
    """The relative difference of each unknown between two states."""
    found = {}
    for name in state.model.spaces:
        with state[name].dat.vec_ro as values, reference[name].dat.vec_ro as expected:
            found[name] = (values - expected).norm() / expected.norm()
    return found
