"""Every use of PyOP2, and of what is private in Firedrake and TSFC. A new Firedrake should need changes only here.

Elsewhere, the package reads a Function through `dat.data` and `dat.vec`, as Firedrake's manual does. A rank's local
nodes and cells are those that it owns, followed by its ghosts.
"""

import ctypes
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any, TypeAlias

import firedrake as fd
import loopy
import numpy as np
import ufl
from firedrake import op2
from firedrake.assemble import get_assembler
from firedrake.interpolation import get_interpolator
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP, plex_from_cell_list
from firedrake.output.paraview_reordering import vtk_tet_local_to_cart, vtk_triangle_local_to_cart
from firedrake.petsc import PETSc
from firedrake.tsfc_interface import KernelInfo, compile_form
from pyop2.configuration import configuration
from tsfc import kernel_args
from tsfc.ufl_utils import extract_firedrake_constants

Space: TypeAlias = Any
"""A function space, or a Function in it."""
CORE, OWNED, GHOST = "pyop2_core", "pyop2_owned", "pyop2_ghost"
"""The DMPlex labels for owned points away from the ghosts, for the other owned points, and for the ghosts."""
COMPILER_FLAGS, loopy_caching, plex_from_cells = configuration, loopy.CacheMode, plex_from_cell_list


def owned_nodes(space: fd.FunctionSpace) -> int:
    return int(space.dof_dset.size)


def local_nodes(space: fd.FunctionSpace) -> int:
    return int(space.node_set.total_size)


def owned_cells(mesh: fd.MeshGeometry) -> int:
    return int(mesh.cell_set.size)


def local_cells(mesh: fd.MeshGeometry) -> int:
    return int(mesh.cell_set.total_size)


def owned_cell_nodes(space: Space) -> np.ndarray:
    """The local numbers of the nodes of each owned cell."""
    return np.asarray(space.cell_node_map().values)


def local_cell_nodes(space: Space) -> np.ndarray:
    return np.asarray(space.cell_node_map().values_with_halo)


def nodes_per_cell(space: Space) -> int:
    return int(space.cell_node_map().arity)


def global_nodes(space: fd.FunctionSpace) -> np.ndarray:
    """The global number of each local node."""
    return np.asarray(space.dof_dset.lgmap.block_indices)


def cell_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """The DMPlex points of each local cell: its vertices, edges, faces, and last itself."""
    return np.asarray(mesh.cell_closure)


def new_vector(space: fd.FunctionSpace) -> PETSc.Vec:
    return space.dof_dset.layout_vec.duplicate()


def update_ghosts(function: fd.Function) -> None:
    """Make the ghost nodes take their owners' values before they are next read."""
    function.dat.halo_valid = False


def mesh_cache(mesh: fd.MeshGeometry, owner: str) -> dict[Any, Any]:
    """A dictionary for one module's use, which meshes with the same topology share."""
    cache: dict[Any, Any] = mesh.topology._shared_data_cache[owner]
    return cache


def submesh_from_plex(plex: PETSc.DMPlex, parent: fd.MeshGeometry, name: str) -> fd.MeshGeometry:
    options = {"reorder": parent._did_reordering, "distribution_parameters": DISTRIBUTION_PARAMETERS_NOOP}
    return fd.Mesh(plex, name=name, comm=parent.comm, submesh_parent=parent, **options)


def copy_overlap(source: fd.MeshGeometry, target: fd.MeshGeometry) -> None:
    """Tell a mesh that was made from coordinates how its source was distributed. Refinement needs that."""
    target._distribution_parameters = source._distribution_parameters


def coarse_points(refined: fd.MeshGeometry) -> np.ndarray:
    """For each point of a mesh from `refine_marked_elements`, the point that it came from."""
    return np.asarray(refined._adaptive_fine_to_coarse_points)


def reseed_scotch() -> None:
    """Scotch draws on from its last use, so the same graph would be cut or ordered another way each time."""
    if reset := getattr(ctypes.CDLL(PETSc.__file__), "SCOTCH_randomReset", None):
        reset()


def migration_sf(mesh: fd.MeshGeometry) -> PETSc.SF:
    """The star forest from the points of the DMPlex that a parallel mesh was made from to the mesh's local points."""
    return mesh.topology.sfBC


def owned_boundary_facets(mesh: fd.MeshGeometry) -> int:
    return int(mesh.exterior_facets.set.size)


def set_facet_ids(mesh: fd.MeshGeometry, ids: Iterable[int]) -> None:
    """Make some ids valid in `ds` and `dS`. Firedrake lists the valid ones only once, when it first needs them."""
    for kind in {"exterior_facets", "interior_facets"} & vars(mesh.topology).keys():
        getattr(mesh.topology, kind).unique_markers = np.array(sorted(ids), dtype=PETSc.IntType)


def lacks_neighbours(mesh: fd.MeshGeometry) -> bool:
    """Whether an owned interior facet has a cell that is not local."""
    return bool((mesh.interior_facets.facet_cell[: mesh.interior_facets.set.size] < 0).any())


def replace_interior_measure(mesh: fd.MeshGeometry, refusal: Callable[..., object]) -> None:
    """Make any assembly over `dS` on this mesh call `refusal`, which must raise."""
    mesh.interior_facets.measure_set = refusal


def vtk_node_positions(dimension: int, degree: int) -> np.ndarray:
    """The reference coordinates of the nodes of VTK's Lagrange triangle or tetrahedron, in VTK's order."""
    return np.array((vtk_tet_local_to_cart if dimension == 3 else vtk_triangle_local_to_cart)(degree))


class FrameWriter(fd.VTKFile):
    """Writes the frames of a VTKFile, but not its index. A subclass may override `write_vtu` and `write_pvtu`.

    Those take a path without its suffix, then the coordinates and the fields as named tuples (array, name, function).
    """

    def write_frame(self, number: int, functions: Sequence[fd.Function]) -> str:
        """Returns the path that the index should list."""
        self.counter = count(number)
        return str(self._write_vtu(*functions))

    def cell_arrays(self) -> list[np.ndarray]:
        """VTK's connectivity, offsets and types for the owned cells. Changes to them hold for later frames too."""
        return [item.array for item in self._topology]

    def write_vtu(self, basename: str, *outputs: Any) -> str:
        return str(super()._write_single_vtu(basename, *outputs))

    def write_pvtu(self, basename: str, *outputs: Any) -> str:
        return str(super()._write_single_pvtu(basename, *outputs))

    def _write_single_vtu(self, basename: str, *outputs: Any) -> str:
        return self.write_vtu(basename, *outputs)

    def _write_single_pvtu(self, basename: str, *outputs: Any) -> str:
        return self.write_pvtu(basename, *outputs)


def assembler_of(form: ufl.Form, mat_type: str = "aij") -> Any:
    # Firedrake would expand the derivatives before it looks for the compiled kernel, which takes longer than
    # assembling a small shell. The form compiler expands them anyway.
    matrix_options = {"mat_type": mat_type} if len(form.arguments()) == 2 else {}
    return get_assembler(form, is_base_form_preprocessed=True, **matrix_options)


def interpolation_into(target: fd.Function, expression: ufl.core.expr.Expr) -> Callable[[], object]:
    """For many calls. `Function.interpolate` would process the expression again in each."""
    call: Callable[[], object] = get_interpolator(fd.interpolate(expression, target.function_space()))._get_callable(
        target
    )
    return call


class SummedKernels:
    """A bilinear form's kernels on one scalar space, over all the cells and over groups of exterior facets.

    Attributes:
        rows: With `columns`, the global place of each entry to which this rank's cells add.
    """

    def __init__(self, form: ufl.Form) -> None:
        space = form.arguments()[0].function_space()
        kernels = [split.kinfo for split in compile_form(form, "form")]
        self._loops = [_Loop(form, kernel, group) for kernel in kernels for group in kernel.subdomain_id]
        nodes = np.concatenate([loop.nodes for loop in self._loops]).astype(np.int64)
        keys, places = np.unique((nodes[:, :, None] * space.dim() + nodes[:, None]).ravel(), return_inverse=True)
        self.rows, self.columns = (part.astype(PETSc.IntType) for part in np.divmod(keys, space.dim()))
        self._sums = op2.Dat(op2.Set(len(keys), comm=space.comm))
        ends = np.cumsum([len(loop.nodes) for loop in self._loops])
        for loop, own in zip(self._loops, np.split(places.reshape(-1, nodes.shape[1] ** 2), ends[:-1]), strict=True):
            loop.aim(self._sums, own)

    def entries(self) -> np.ndarray:
        self._sums.data_wo[:] = 0
        for loop in self._loops:
            loop.run()
        return np.asarray(self._sums.data_ro)


class _Loop:
    """Attributes: `nodes` are the global ones of each owned cell or facet."""

    def __init__(self, form: ufl.Form, kernel: KernelInfo, group: int | str) -> None:
        space, is_on_facets = form.arguments()[0].function_space(), kernel.integral_type == "exterior_facet"
        mesh, self._kernel = space.mesh(), kernel.kernel
        self._whole = mesh.exterior_facets.set if is_on_facets else mesh.cell_set
        self._entities = mesh.exterior_facets.subset(group) if is_on_facets else self._whole
        self._owned = self._entities.owned_indices if is_on_facets else slice(self._whole.size)

        def nodes_of(item: Space) -> op2.Map:
            return item.exterior_facet_node_map() if is_on_facets else item.cell_node_map()

        self.nodes = global_nodes(space)[nodes_of(space).values[self._owned]]
        functions = (form.coefficients()[number] for number, _ in kernel.coefficient_numbers)
        constants = (extract_firedrake_constants(form)[number] for number in kernel.constant_numbers)
        self._inputs = [
            {
                kernel_args.CoordinatesKernelArg: lambda: mesh.coordinates,
                kernel_args.CoefficientKernelArg: lambda: next(functions),
                kernel_args.ConstantKernelArg: lambda: next(constants),
                kernel_args.ExteriorFacetKernelArg: lambda: mesh.exterior_facets.local_facet_dat,
            }[type(argument)]()
            for argument in kernel.arguments[1:]
        ]
        self._nodes_of = nodes_of

    def aim(self, sums: op2.Dat, places: np.ndarray) -> None:
        """Add each element matrix at its row of places."""
        table = np.zeros((self._whole.total_size, places.shape[1]), dtype=PETSc.IntType)
        table[self._owned] = places
        self._output = sums(op2.INC, op2.Map(self._whole, sums.dataset.set, table.shape[1], table))

    def run(self) -> None:
        inputs = [
            item.dat(op2.READ, self._nodes_of(item))
            if isinstance(item, fd.Function)
            else getattr(item, "dat", item)(op2.READ)
            for item in self._inputs
        ]
        op2.par_loop(self._kernel, self._entities, self._output, *inputs)


def scheduled_steps(tape: Any) -> int:
    """The time steps that a tape's checkpoint schedule is for: none without one, and very many if it takes any."""
    return 0 if tape._checkpoint_manager is None else int(tape._checkpoint_manager.total_timesteps)


class SharedConstant(fd.Constant):
    """A subclass of this shares its kernels with any other Constant."""

    def _ufl_signature_data_(self, renumbering: Any) -> Any:
        return (fd.Constant.__name__, renumbering[self])
