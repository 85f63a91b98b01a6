"""The geometries and the box of parameters on which the fluid-shell solver is measured, in SI units."""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np

import firedrake_poroshell as ps

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import vessel_meshes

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
    return path if fd.COMM_WORLD.bcast(path.exists()) else vessel_meshes.write(path, SHAPES[shape], size, scale=RADIUS)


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

    def __init__(self, path, shape, thickness_degree=None):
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
        self.model = ps.StokesBiotShell(ps.Stokes(mesh, VISCOSITY, bcs), wall, slip=c["slip"])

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
