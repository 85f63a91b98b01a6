"""What we take from inside Firedrake still means what we think, and only the two internals.py files take it."""

import ast
import re
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import Tape
from firedrake.petsc import PETSc
from mpi4py import MPI
from vtkmodules import vtkCommonDataModel
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from firedrake_poroshell import internals
from firedrake_poroshell.preconditioners.core import internals as dm_internals

CHECKOUT = Path(__file__).parents[1]
SOURCES = [
    path
    for top in ("firedrake_poroshell", "preconditioners")
    for path in sorted((CHECKOUT / top).rglob("*.py"))
    if path.relative_to(CHECKOUT / top).as_posix() not in ("internals.py", "core/internals.py")
]
PRIVATE_WORDS = re.compile(
    r"pyop2|\bop2\b|dof_dset|\bnode_set\b|\bcell_set\b|_node_map|measure_set|dmhooks|\btsfc|cell_closure|halo_valid"
    r"|\bsfBC\b|\bloopy\b(?=\.\w)|import loopy|__fs_info__"
)
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


def own_names(texts):
    """The methods and attributes that some source files define."""
    names = set()
    for node in (node for text in texts for node in ast.walk(ast.parse(text))):
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            names.add(node.attr)
    return names


def private_uses(text, known=NAMED_TUPLE):
    """The lines with one of the words, or with an underscore attribute that is not known to be ours."""
    found = [f"{n}: {word}" for n, line in enumerate(text.splitlines(), 1) for word in PRIVATE_WORDS.findall(line)]
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Attribute) and re.match(r"_[^_]", node.attr) and node.attr not in known:
            found.append(f"{node.lineno}: {node.attr}")
    return found


def test_no_other_source_file_uses_what_is_private():
    texts = {str(path.relative_to(CHECKOUT)): path.read_text(encoding="utf-8") for path in SOURCES}
    known = own_names(texts.values()) | NAMED_TUPLE
    assert {path: found for path, text in texts.items() if (found := private_uses(text, known))} == {}


@pytest.mark.parametrize(
    "line",
    ["from pyop2 import Dat", "V.dof_dset.size", "f.cell_node_map()", "a._did_reordering = 1", "super()._write_vtu()"],
)
def test_the_search_finds_a_private_use(line):
    assert private_uses(line)


@pytest.fixture
def mesh():
    """18 triangles, 16 vertices and 33 edges, of which 12 are on the boundary."""
    return fd.UnitSquareMesh(3, 3)


def ghost_points(mesh):
    return mesh.topology_dm.getPointSF().getGraph()[1] if mesh.comm.size > 1 else np.zeros(0, dtype=int)


def local_and_owned(mesh, depth):
    points = np.arange(*mesh.topology_dm.getDepthStratum(depth))
    return len(points), len(np.setdiff1d(points, ghost_points(mesh)))


@pytest.mark.parallel([1, 2])
def test_counts_are_those_of_the_plex(mesh):
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    assert (internals.local_nodes(space), internals.owned_nodes(space)) == local_and_owned(mesh, 0)
    assert (internals.local_cells(mesh), internals.owned_cells(mesh)) == local_and_owned(mesh, 2)
    assert mesh.comm.allreduce(internals.owned_boundary_facets(mesh)) == 12
    assert internals.nodes_per_cell(fd.VectorFunctionSpace(mesh, "CG", 2)) == 6


@pytest.mark.parallel([1, 2])
def test_cells_have_the_points_and_coordinates_of_the_plex_and_owned_ones_come_first(mesh):
    plex, points, owned = mesh.topology_dm, internals.cell_points(mesh), local_and_owned(mesh, 2)[1]
    for row in points:
        assert sorted(row) == sorted(plex.getTransitiveClosure(row[-1])[0])
        assert [plex.getPointDepth(point) for point in row] == [0, 0, 0, 1, 1, 1, 2]
    assert np.isin(points[:, -1], ghost_points(mesh)).tolist() == [i >= owned for i in range(len(points))]
    corners = plex.getCoordinatesLocal().array_r.reshape(-1, 2)[points[:, :3] - plex.getDepthStratum(0)[0]]
    positions = mesh.coordinates.dat.data_ro_with_halos
    assert np.array_equal(positions[internals.local_cell_nodes(mesh.coordinates)], corners)
    assert np.array_equal(positions[internals.owned_cell_nodes(mesh.coordinates)], corners[:owned])


@pytest.mark.parallel([1, 2])
def test_global_nodes_count_the_owned_nodes_rank_by_rank(mesh):
    space, positions = mesh.coordinates.function_space(), mesh.coordinates.dat
    everywhere = np.concatenate(mesh.comm.allgather(positions.data_ro))
    assert np.array_equal(everywhere[internals.global_nodes(space)], positions.data_ro_with_halos)
    vector = internals.new_vector(space)
    assert (vector.sizes, vector.block_size) == ((positions.data_ro.size, 32), 2)
    assert vector.handle != internals.new_vector(space).handle


@pytest.mark.parallel(2)
def test_ghosts_take_their_owners_values(mesh):
    function = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    function.dat.data_wo_with_halos[:] = mesh.comm.rank
    internals.update_ghosts(function)
    local, owned = local_and_owned(mesh, 0)
    assert function.dat.data_ro_with_halos[owned:].tolist() == [1 - mesh.comm.rank] * (local - owned)


@pytest.mark.parallel([1, 2])
def test_the_labels_sort_the_points(mesh):
    plex = mesh.topology_dm
    core, owned, ghost = (
        [point for point in range(*plex.getChart()) if plex.getLabelValue(label, point) == 1]
        for label in (internals.CORE, internals.OWNED, internals.GHOST)
    )
    assert (ghost, sorted(core + owned + ghost)) == (sorted(ghost_points(mesh)), list(range(*plex.getChart())))
    assert bool(owned) == (mesh.comm.size > 1)


def test_a_cache_belongs_to_one_topology_and_one_owner(mesh):
    internals.mesh_cache(mesh, "mine")["key"] = 1
    assert internals.mesh_cache(fd.Mesh(mesh.coordinates.copy(deepcopy=True)), "mine") == {"key": 1}
    assert internals.mesh_cache(mesh, "yours") == internals.mesh_cache(fd.UnitSquareMesh(3, 3), "mine") == {}


@pytest.mark.parallel(2)
def test_cells_become_a_plex_whose_points_can_be_followed_to_their_ranks():
    comm, vertices = MPI.COMM_WORLD, np.array([(0.0, 0.0), (1, 0), (0, 1), (1, 1), (0, 2), (1, 2)])
    cells = np.array([(0, 1, 2), (1, 3, 2), (2, 3, 4), (3, 5, 4)])
    plex = internals.plex_from_cells(2, *((cells, vertices) if comm.rank == 0 else (None, None)), comm)
    numbers = np.arange(*plex.getChart(), dtype=float) - plex.getDepthStratum(0)[0]
    mesh = fd.Mesh(plex, comm=comm)
    moved, star_forest = np.zeros(mesh.topology_dm.getChart()[1]), internals.migration_sf(mesh)
    star_forest.bcastBegin(MPI.DOUBLE, numbers, moved, MPI.REPLACE)
    star_forest.bcastEnd(MPI.DOUBLE, numbers, moved, MPI.REPLACE)
    expected = vertices[moved[slice(*mesh.topology_dm.getDepthStratum(0))].astype(int)]
    assert np.array_equal(mesh.topology_dm.getCoordinatesLocal().array_r, expected.ravel())


def test_a_filtered_plex_becomes_a_submesh(mesh):
    plex = mesh.topology_dm
    for cell in range(5):
        plex.setLabelValue("chosen", cell, 1)
    filtered, _ = plex.filter(label=plex.getLabel("chosen"), value=1, sanitizeSubMesh=True, comm=mesh.comm)
    part = internals.submesh_from_plex(filtered, mesh, "part")
    assert (part.name, part.submesh_parent, part.num_cells()) == ("part", mesh, 5)


def test_a_copy_can_be_refined_and_its_cells_lie_in_the_coarse_ones(mesh):
    copy = fd.Mesh(mesh.coordinates.copy(deepcopy=True))
    internals.copy_overlap(mesh, copy)
    assert copy._distribution_parameters == mesh._distribution_parameters != {}
    marks = fd.Function(fd.FunctionSpace(copy, "DG", 0))
    marks.dat.data_wo[:3] = 1
    fine = copy.refine_marked_elements(marks)
    areas, moments = np.zeros(18), np.zeros((18, 2))
    for cell in range(fine.num_cells()):
        area, centre, _ = fine.topology_dm.computeCellGeometryFVM(cell)
        areas[internals.coarse_points(fine)[cell]] += abs(area)
        moments[internals.coarse_points(fine)[cell]] += abs(area) * centre
    centres = [mesh.topology_dm.computeCellGeometryFVM(cell)[1] for cell in range(18)]
    assert fine.num_cells() > 18
    assert (areas, 18 * moments) == (pytest.approx(np.full(18, 1 / 18)), pytest.approx(np.array(centres)))


def test_a_new_id_becomes_valid_after_ds_was_used(mesh):
    plex, one = mesh.topology_dm, fd.Constant(1.0)
    assert fd.assemble(one * fd.ds(1, domain=mesh)) == pytest.approx(1)
    for facet in plex.getStratumIS("Face Sets", 2).indices:
        plex.setLabelValue("Face Sets", facet, 7)
    internals.set_facet_ids(mesh, {1, 2, 3, 4, 7})
    assert fd.assemble(one * fd.ds(7, domain=mesh)) == pytest.approx(1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("overlap", [("NONE", 0), ("FACET", 1)], ids=["none", "facet"])
def test_only_a_parallel_mesh_with_no_overlap_lacks_neighbours(overlap):
    parameters = {"overlap_type": (fd.DistributedMeshOverlapType[overlap[0]], overlap[1])}
    mesh = fd.UnitSquareMesh(3, 3, distribution_parameters=parameters)
    assert any(mesh.comm.allgather(internals.lacks_neighbours(mesh))) == (mesh.comm.size > 1 and not overlap[1])


def test_assembly_over_interior_facets_can_be_refused(mesh):
    def refuse(*_):
        raise ValueError("No dS here.")

    internals.replace_interior_measure(mesh, refuse)
    with pytest.raises(ValueError, match="No dS here"):
        fd.assemble(fd.Constant(1.0) * fd.dS(domain=mesh))


@pytest.mark.parallel([1, 2])
def test_assemblers_and_element_matrices_give_firedrakes_matrix(mesh):
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v, weight = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    weight.dat.data_wo[:] = 1 + mesh.coordinates.dat.data_ro[:, 0]
    form = weight * u.dx(0) * v * fd.dx + fd.Constant(3.0) * u * v * fd.ds((2, 3))
    expected, found = fd.assemble(form).petscmat, np.zeros((16, 16))
    assert internals.assembler_of(form).assemble().petscmat.equal(expected)
    (kernels := internals.SummedKernels(form)).entries()
    found[kernels.rows, kernels.columns] = kernels.entries()
    rows = range(*expected.owner_range)
    assert mesh.comm.allreduce(found)[rows] == pytest.approx(expected.getValues(rows, range(16)))


def test_the_compilers_settings_are_the_ones_in_use(monkeypatch):
    import loopy
    from pyop2.compilation import Compiler

    monkeypatch.setitem(internals.COMPILER_FLAGS, "cflags", "-DMINE")
    assert "-DMINE" in Compiler().cflags
    for is_on in (False, True):
        with internals.loopy_caching(is_on):
            assert loopy.CACHING_ENABLED is is_on


@pytest.mark.parametrize(("dimension", "name"), [(2, "vtkQuadraticTriangle"), (3, "vtkQuadraticTetra")])
def test_nodes_are_in_vtks_order(dimension, name):
    cell = getattr(vtkCommonDataModel, name)()
    expected = np.reshape(cell.GetParametricCoords(), (-1, 3))[:, :dimension]
    nodes = internals.vtk_node_positions(dimension, 2)
    assert pytest.approx(expected) == np.linalg.solve((nodes[1 : dimension + 1] - nodes[0]).T, (nodes - nodes[0]).T).T


@pytest.mark.parallel([1, 2])
def test_a_frame_goes_through_the_hooks_and_stays_out_of_the_index(mesh, shared_folder):
    class Mirrored(internals.FrameWriter):
        def write_vtu(self, basename, coordinates, field):
            connectivity = self.cell_arrays()[0].reshape(-1, 3)
            connectivity[:] = connectivity[:, ::-1].copy()
            written.append(super().write_vtu(basename, coordinates, field._replace(name="renamed")))
            return written[-1]

        def write_pvtu(self, basename, *outputs):
            written.append(super().write_pvtu(basename, *outputs))
            return written[-1]

    written, space = [], fd.FunctionSpace(mesh, "CG", 1)
    path = Mirrored(str(shared_folder / "series.pvd"), comm=mesh.comm).write_frame(7, [fd.Function(space)])
    assert (Path(path).name, len(written)) == [("series_7.vtu", 1), ("series_7.pvtu", 2)][mesh.comm.size - 1]
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(written[0])
    reader.Update()
    assert reader.GetOutput().GetPointData().GetArrayName(0) == "renamed"
    cells = vtk_to_numpy(reader.GetOutput().GetCells().GetConnectivityArray()).reshape(-1, 3)
    assert np.array_equal(cells, internals.owned_cell_nodes(space)[:, ::-1])
    assert "DataSet" not in (shared_folder / "series.pvd").read_text()


def test_a_dm_gives_its_space_and_within_a_block_its_context(mesh):
    space, owner = fd.FunctionSpace(mesh, "CG", 1), SimpleNamespace()
    assert dm_internals.space_of(space.dm) == space
    assert dm_internals.space_of(PETSc.DM()) is dm_internals.space_of(PETSc.DMShell().create()) is None
    with dm_internals.with_context(space.dm, owner, SimpleNamespace(appctx={"key": 1})):
        assert dm_internals.appctx_of(space.dm) == {"key": 1}
    assert dm_internals.appctx_of(space.dm) == dm_internals.appctx_of(PETSc.DM()) == {}


@pytest.mark.parallel([1, 2])
def test_field_rows_find_each_field_in_a_mixed_vector(mesh):
    function = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0))
    for number, part in enumerate(function.subfunctions):
        part.dat.data_wo[:] = number
    with function.dat.vec_ro as vector:
        found = [vector.getValues(rows.indices).tolist() for rows in dm_internals.field_rows(function.function_space())]
    assert found == [part.dat.data_ro.ravel().tolist() for part in function.subfunctions]


def test_a_subclass_of_the_shared_constant_shares_a_constants_kernels(mesh):
    class Dial(internals.SharedConstant):
        pass

    assert (Dial(1.0) * fd.dx(mesh)).signature() == (fd.Constant(2.0) * fd.dx(mesh)).signature()


def test_a_kept_interpolation_follows_its_inputs(mesh):
    factor, target = fd.Constant(2.0), fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    call = internals.interpolation_into(target, factor * mesh.coordinates[0])
    for value in (2, 3):
        factor.assign(value)
        call()
        assert target.dat.data_ro == pytest.approx(value * mesh.coordinates.dat.data_ro[:, 0])


def test_a_tape_tells_the_steps_of_its_schedule():
    tape = Tape()
    assert internals.scheduled_steps(tape) == 0
    tape.enable_checkpointing(Revolve(7, 2))
    assert internals.scheduled_steps(tape) == 7
