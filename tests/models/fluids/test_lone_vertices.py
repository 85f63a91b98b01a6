"""A tube with one more tetrahedron on its wall, whose tip lies in no other."""

import firedrake as fd
import numpy as np
import pytest
from format_samples import TETRAHEDRON, vtk_data, write_vtk
from tubes import VISCOSITY, flat_tube, largest_difference, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.mesh_files.loading import load

pytestmark = pytest.mark.filterwarnings("error:The system is singular")
HEIGHT = 0.03


class Tube:
    """`base` holds the corners of the facet that bears the cell, and `under` the fourth of the cell behind that."""

    def __init__(self, folder, has_tip=True):
        core, path = load(flat_tube(folder, 0.6))[0], folder / f"tube-{has_tip}.vtu"
        points, cells, facets = core.vertices, core.cells, core.lower_groups[2, 3]
        base = facets[np.linalg.norm(points[facets].mean(axis=1) - (1, 0, 2), axis=1).argmin()]
        (under,) = np.setdiff1d(cells[np.isin(cells, base).sum(axis=1) == 3], base)
        self.base, self.under = points[base], points[under]
        area = np.cross(*(self.base[1:] - self.base[0])) / 2
        self.area = np.linalg.norm(area)
        self.tip = self.base.mean(axis=0) + HEIGHT * np.sign(area[0]) * area / self.area
        if has_tip:
            points, cells = np.vstack([points, self.tip]), np.vstack([cells, [*base, len(points)]])
        if fd.COMM_WORLD.rank == 0:
            write_vtk(path, vtk_data(points, [(TETRAHEDRON, cells)], {}))
        fd.COMM_WORLD.barrier()
        self.mesh = ps.read_mesh(path)
        self.wall, self.ends = ps.find_caps(self.mesh)
        self.bcs = [ps.Pressure(end, 1 + 2 * i) for i, end in enumerate(sorted(self.ends, key=self._height))]

    def _height(self, end):
        return fd.assemble(fd.SpatialCoordinate(self.mesh)[2] * fd.ds(end))

    def rigid(self, preset="direct", **data):
        fluid = ps.Stokes(self.mesh, VISCOSITY, [*self.bcs, ps.NoSlip(self.wall)], **data)
        return ps.StaticSolver(fluid, solver_parameters=preset).solve()

    def excess(self, state):
        """The tip's pressure, over that which the cell behind it extrapolates."""
        corners = np.vstack([self.base, self.under])
        weights = np.linalg.solve(np.vstack([corners.T, np.ones(4)]), [*self.tip, 1])
        return state.probe("pressure", self.tip) - weights @ [state.probe("pressure", corner) for corner in corners]


@pytest.mark.parallel([1, 2])
def test_a_rigid_wall_hides_the_cell(shared_folder):
    tube, plain = Tube(shared_folder), Tube(shared_folder, has_tip=False).rigid()
    for preset in ("direct", "iterative"):
        state = tube.rigid(preset)
        assert abs(tube.excess(state)) < 1e-5
        for name in ("velocity", "pressure"):
            assert state.probe(name, tube.under) == pytest.approx(plain.probe(name, tube.under), abs=1e-5)


def test_a_source_in_the_cell_raises_its_pressure_and_is_not_lost(tmp_path):
    tube = Tube(tmp_path)
    state = tube.rigid(source=1)
    assert tube.excess(state) == pytest.approx(VISCOSITY * HEIGHT**2 / (12 * tube.area), rel=1e-5)
    assert state.flux(tube.ends) == pytest.approx(fd.assemble(1 * fd.dx(tube.mesh)), rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_a_projection_settles_on_the_steady_flow(shared_folder):
    tube = Tube(shared_folder)
    fluid = ps.Stokes(tube.mesh, VISCOSITY, [*tube.bcs, ps.NoSlip(tube.wall)], source=1, density=0.01)
    state, steady = ps.TimeStepper(fluid, 0.005, scheme="projection").run(0.6), tube.rigid(source=1)
    assert state.probe("pressure", tube.tip) == pytest.approx(steady.probe("pressure", tube.tip), rel=1e-4)
    assert state.flux(tube.ends[0]) == pytest.approx(steady.flux(tube.ends[0]), rel=1e-3)


@pytest.mark.parametrize("is_porous", [False, True])
def test_a_wall_that_moves(tmp_path, is_porous):
    tube = Tube(tmp_path)
    model, rigid = vessel(tube.mesh, tube.bcs, wall=tube.wall, permeability=1e-12), tube.rigid()
    model = model if is_porous else ps.FluidShell(model.fluid, model.shell)
    steady = ps.StaticSolver(model).solve()
    assert steady.probe("pressure", tube.tip) == pytest.approx(rigid.probe("pressure", tube.tip), rel=1e-3)

    state, iterated = (ps.TimeStepper(model, 0.01, solver_parameters=name).step() for name in ("direct", "iterative"))
    swelling = fd.assemble(fd.dot(state.displacement, model.surface.normal) * model.surface.dx)
    kept = (swelling + state.fluid_content) / 0.01 + state.seepage("outer") if is_porous else swelling / 0.01
    assert -state.flux(tube.ends) == pytest.approx(kept, rel=1e-8)
    assert abs(tube.excess(state)) < 1e-3
    assert iterated.iterations <= 45
    assert largest_difference(iterated, state) < 1e-5
