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
from ..preconditioners.strip import APPCTX_KEY, StripOperators
from .assembly import Assembly
from .coarse_spaces import aggregates, in_scaled_unknowns, linear_interpolation, local_matrix
from .preconditioning import DIRECT_LIMIT, Preconditioning
from .scaling import ScaledSystem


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
