"""The estimate beside true errors, and what refinement keeps and gains."""

import contact_membrane
import firedrake as fd
import gmsh
import numpy as np
import pytest
from contact_shell import hypar, table
from tubes import tube_file

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import vessel_meshes

pytestmark = pytest.mark.filterwarnings("ignore:The displacement is beyond", "ignore:Between its constraints")
BOWL = ps.Obstacle(lambda x, y, z: z - (0.3 - x**2 - y**2))


def total(indicators):
    with indicators.dat.vec_ro as values:
        return values.sum()


def membrane(mesh, element, start=None):
    bcs = [ps.Clamped("on_boundary", displacement=contact_membrane.exact(mesh))]
    return ps.ContactSolver(ps.Membrane(mesh, load=-4.0, bcs=bcs, element=element), BOWL).solve(start=start)


@pytest.mark.parametrize(("element", "rate"), [("P1B-P0", 0.5), ("P2-P1", 1.0)])
def test_the_membranes_estimate_and_rate(element, rate):
    """In the unknowns, uniform meshes give quadratic elements a rate of only 3/4."""
    state, sizes, errors = membrane(fd.UnitDiskMesh(2), element), [], []
    while state.unknowns < 15_000:
        sizes.append(state.unknowns)
        errors.append(contact_membrane.errors_of(state)["H1"])
        assert 1 / 3 < total(ps.estimate_error(state)) ** 0.5 / errors[-1] < 3
        state = membrane(ps.refine(state), element, state)
    # The first bisections change the shapes of the cells, and with them the constant.
    assert -np.polyfit(np.log(sizes[2:]), np.log(errors[2:]), 1)[0] > 0.9 * rate


def test_a_shells_estimate_is_near_the_energy_that_it_lacks():
    """Dang's clamped hypar, whose energy two other codes give to nine digits."""
    reach = 50 * np.sqrt(2)

    def chart(s, t):
        x, y = reach * (s - t), reach * (s + t - 1)
        return x, y, (x**2 - y**2) / 250

    for cells in (4, 8):
        surface = ps.Midsurface.from_chart(fd.UnitSquareMesh(cells, cells), chart)
        shell = ps.NaghdiShell(
            surface, 0.8, ps.Elastic(2.85e4, 0.4), load=(0, 0, -0.01), bcs=[ps.Clamped("on_boundary")]
        )
        state = ps.StaticSolver(shell).solve()
        effectivity = (total(ps.estimate_error(state)) / (2 * abs(state.strain_energy - 0.23064337))) ** 0.5
        assert 1 / 3 < effectivity < 3


@pytest.mark.slow
def test_the_thin_shell_needs_a_quarter_of_the_uniform_unknowns():
    """The first uniform mesh that meets both bounds has 235,395. That of 937,731 gives the energy."""
    state = ps.ContactSolver(hypar(8, 0.08), table()).solve()
    while state.gap.dat.data_ro.min() < -0.01 or abs(state.strain_energy / 89.5512 - 1) > 0.005:
        solver = ps.ContactSolver(hypar(ps.refine(state), 0.08), table())
        state = solver.solve(start=state)
        assert state.unknowns < 235_395 / 4


def test_a_start_from_the_coarser_mesh():
    coarse = ps.ContactSolver(hypar(8), table()).solve()
    solver = ps.ContactSolver(hypar(ps.refine(coarse, share=1)), table())
    cold, nested = solver.solve(), solver.solve(start=coarse)
    assert nested.iterations <= 8 < cold.iterations
    assert nested.contact_force == pytest.approx(cold.contact_force, rel=1e-6)
    with pytest.raises(ValueError, match="that refine has turned"):
        ps.ContactSolver(hypar(8), table()).solve(start=coarse)


def cylinder_file(folder, order):
    def write():
        with vessel_meshes.gmsh_model() as occ:
            model = gmsh.model
            side = occ.extrude([(1, rim := occ.addCircle(0, 0, 0, 1))], 0, 0, 2)[1][1]
            occ.synchronize()
            model.addPhysicalGroup(1, [rim], name="foot")
            model.addPhysicalGroup(2, [side], name="side")
            gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
            model.mesh.generate(2)
            model.mesh.setOrder(order)
            gmsh.write(str(folder / "cylinder.msh"))

    vessel_meshes.on_first_rank(write)
    return folder / "cylinder.msh"


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.slow_for("nprocs=1", "nprocs=3")
def test_names_and_curves_are_kept_on_any_ranks(shared_folder):
    def figures(path, comm):
        mesh, found = ps.read_mesh(path, comm=comm), []
        for _ in range(3):
            surface = ps.Midsurface.from_mesh(mesh)
            shell = ps.NaghdiShell(surface, 0.02, ps.Elastic(1e6, 0.3), pressure=1.0, bcs=[ps.Clamped("foot")])
            state = ps.StaticSolver(shell).solve()
            x, y, z = fd.SpatialCoordinate(mesh)
            foot = fd.ds(ps.facet_ids(mesh, "foot"), domain=mesh)
            assert fd.assemble(1 * foot) == pytest.approx(2 * np.pi, rel=0.02)
            assert abs(fd.assemble(z * foot)) < 1e-9
            vertices = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.sqrt(x * x + y * y))
            # The middle of a flat edge would be 0.03 inside.
            assert np.abs(vertices.dat.data_ro - 1).max(initial=0) < 2e-3
            found += [state.unknowns, state.strain_energy, total(ps.estimate_error(state))]
            mesh = ps.refine(state)
        assert found[-1] < found[2] / 4
        return found

    for order in (1, 2):
        path = cylinder_file(shared_folder, order)
        assert figures(path, fd.COMM_WORLD)[:4] == pytest.approx(figures(path, fd.COMM_SELF)[:4], rel=1e-6)


def test_bad_input(tmp_path):
    state = membrane(fd.UnitDiskMesh(1), "P2-P1")
    wall = ps.Midsurface.from_boundary(ps.read_mesh(tube_file(tmp_path, 0.7, length=2)), "wall")
    tube = ps.NaghdiShell(wall, 0.05, ps.Elastic(1e6, 0.3), pressure=1.0, bcs=[ps.Clamped("on_boundary")])
    for call, error, words in [
        (lambda: ps.refine(state, 0), ValueError, "share must be"),
        (lambda: ps.refine(state, indicators=state.displacement), ValueError, "one value for each cell"),
        (lambda: ps.refine(state.model.mesh), TypeError, "needs the State"),
        (lambda: ps.refine(ps.StaticSolver(tube).solve()), ValueError, "cannot be refined alone"),
    ]:
        with pytest.raises(error, match=words):
            call()
