"""The iterative preset for a Stokes fluid, with or without a wall: the coarse space that `Strip` works on."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..geometry.names import facet_nodes
from ..models.model import Blocks
from ..models.stokes import Stokes
from ..models.stokes_biot_shell import StokesBiotShell
from ..preconditioners.options import default_options
from ..preconditioners.strip import APPCTX_KEY, StripOperators
from .assembly import Assembly
from .preconditioning import Preconditioning
from .scaling import ScaledSystem

DIRECT_LIMIT = 200_000
"""Up to this many unknowns, a factorisation pays for itself within a few time steps."""


def local_matrix(rows: scipy.sparse.csr_matrix, comm: Any) -> PETSc.Mat:
    """A matrix that couples each rank's rows only to its own columns."""
    start = comm.scan(rows.shape[1]) - rows.shape[1]
    csr = (rows.indptr.astype(PETSc.IntType), (rows.indices + start).astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ([(size, None) for size in rows.shape], csr=csr, comm=comm)


def linear_interpolation(space: fd.FunctionSpace) -> PETSc.Mat:
    """From the vertices to the nodes of a quadratic vector space, with no zeros stored."""
    mesh, size = space.mesh(), space.block_size
    linear = fd.FunctionSpace(mesh, "CG", 1)
    points = [next(iter(dual.get_point_dict())) for dual in space.finat_element.fiat_equivalent.dual_basis()]
    weights = linear.finat_element.fiat_equivalent.tabulate(0, points)[(0,) * len(points[0])].T
    nodes, first = np.unique(space.cell_node_map().values_with_halo, return_index=True)
    cells, places = np.divmod(first[nodes < space.dof_dset.size], len(points))
    vertices = linear.dof_dset.lgmap.indices[linear.cell_node_map().values_with_halo[cells]]
    rows, columns = np.nonzero(weights[places] > 1e-10)
    scalar = scipy.sparse.csr_matrix(
        (weights[places][rows, columns], (rows, vertices[rows, columns])), shape=(len(cells), linear.dim())
    )
    vector = scipy.sparse.kron(scalar, scipy.sparse.identity(size), format="csr")
    vector.eliminate_zeros()
    sizes = [(size * each.dof_dset.size, None) for each in (space, linear)]
    csr = (vector.indptr.astype(PETSc.IntType), vector.indices.astype(PETSc.IntType), vector.data)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.comm)


def aggregates(matrix: PETSc.Mat, prefix: str) -> PETSc.Mat:
    """Indicators of clusters of neighbouring nodes, about four cells across."""
    multigrid = PETSc.PC().create(comm=matrix.comm)
    multigrid.setOptionsPrefix(prefix)
    multigrid.setOperators(matrix)
    options = {
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": 0,
        "pc_gamg_aggressive_coarsening": 1,
        "pc_gamg_coarse_eq_limit": 1,
        "pc_gamg_parallel_coarse_grid_solver": True,
        "mg_coarse_pc_type": "none",
        "mg_levels_ksp_type": "preonly",
    }
    with default_options(prefix, options):
        multigrid.setFromOptions()
        multigrid.setGAMGLevels(2)
        multigrid.setUp()
    return multigrid.getMGInterpolation(1).copy()


def in_scaled_unknowns(columns: PETSc.Mat, scale: np.ndarray, keep: np.ndarray) -> PETSc.Mat:
    """Columns with only the kept rows, in scaled unknowns and of about unit size. Empty columns are dropped."""
    sizes, factors = columns.createVecs()
    factors.array_w[:] = keep / scale
    columns.diagonalScale(L=factors)
    factors.set(1)
    columns.multTranspose(factors, sizes)
    used = np.flatnonzero(sizes.array_r)
    sizes.reciprocal()
    columns.diagonalScale(R=sizes)
    rows = PETSc.IS().createStride(len(scale), columns.owner_range[0], 1, comm=columns.comm)
    chosen = PETSc.IS().createGeneral((sizes.owner_range[0] + used).astype(PETSc.IntType), comm=columns.comm)
    return columns.createSubMatrix(rows, chosen)


class FluidPreconditioning(Preconditioning):
    estimates_errors = True
    options: Mapping[str, Any] = {"pc_type": "python", "pc_python_type": "firedrake_poroshell.preconditioners.Strip"}

    def __init__(self, assembly: Assembly, spaces: Mapping[str, fd.FunctionSpace], fluid: Stokes) -> None:
        unknowns = sum(space.dim() for space in spaces.values())
        self.default_preset = (
            "direct" if unknowns <= DIRECT_LIMIT or fluid.mesh.geometric_dimension == 2 else "iterative"
        )
        self._fluid, self._assembly = fluid, assembly
        p, q = fluid.trial["pressure"], fluid.test["pressure"]
        self._mass = Blocks({("pressure", "pressure"): p * q / (2 * fluid.viscosity) * fluid.dx})

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        comm, velocity = system.comm, system.spaces["velocity"]
        mass = self._assembly.bilinear([self._mass])
        mass.refresh()
        schur = system.transform("pressure", "pressure", mass.matrix.block("pressure", "pressure"))

        on_wall = np.zeros((velocity.node_set.total_size, velocity.block_size), dtype=bool)
        if isinstance(model := self._assembly.model, StokesBiotShell):
            on_wall[facet_nodes(velocity, model.surface.where)] = True
        on_wall = on_wall[: velocity.dof_dset.size].ravel()
        smooth = {
            "pressure": in_scaled_unknowns(
                aggregates(schur, "pressure_aggregates_"),
                system.scale["pressure"],
                system.constraints["pressure"].is_free,
            ),
            "velocity": in_scaled_unknowns(
                linear_interpolation(velocity),
                system.scale["velocity"],
                system.constraints["velocity"].is_free & ~on_wall,
            ),
        }
        schur.scale(-1)

        def identity(name: str, chosen: np.ndarray | slice) -> PETSc.Mat:
            return local_matrix(scipy.sparse.identity(len(system.scale[name]), format="csc")[:, chosen].tocsr(), comm)

        columns = [*smooth.items(), *((n, identity(n, slice(None))) for n in system.spaces if n not in smooth)]
        if len(system.spaces) > 2:
            columns.append(("velocity", identity("velocity", on_wall)))
        nest = [[block if name == row else None for name, block in columns] for row in system.spaces]
        coarse_space = PETSc.Mat().createNest(nest, comm=comm).convert("aij", PETSc.Mat())
        redundant = np.concatenate([np.full(block.local_size[1], block is smooth["velocity"]) for _, block in columns])

        def rows(name: str, chosen: np.ndarray | slice) -> PETSc.IS:
            every = np.arange(*system.matrix.owner_range, dtype=PETSc.IntType)[system.slices[name]]
            return PETSc.IS().createGeneral(every[chosen], comm=comm)

        interior = rows("velocity", ~on_wall)
        interior.setBlockSize(velocity.block_size)
        return {APPCTX_KEY: StripOperators(interior, rows("pressure", slice(None)), schur, coarse_space, redundant)}
