"""A flow as its solutes see it: the free fluids, and the wall beside or between them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...geometry.names import Where, boundary_facets, id_of_facets
from ...geometry.quadrature import cell_measure
from ...geometry.submeshes import trace_matrix
from ...internals import owned_nodes
from ..core.data import Expr
from ..core.descriptions import VELOCITY
from ..core.flow_conditions import NoSlip, Velocity
from ..core.model import Extension, Model
from ..coupled.fluid_shell import FluidShell
from ..fluids.stokes import Stokes
from ..porous.biot_shell import BiotShell
from ..porous.pore_layer import NORMAL_FLUX, TANGENTIAL_FLUX
from ..shells.shell import Shell
from .thin_cells import ThinCells

ROOM = "vertex_volume"


class Current:
    """The flow of one free fluid. A solver fills in its Functions.

    Attributes:
        field: The name of its velocity.
        side: The face of the wall that it wets, "inner" or "outer".
        carrying: The `steered` velocity, less what a small `potential` drives to balance the volume of each vertex.
        wetted: The set of the facets on the wall.
        unwetted: That of the rest of the boundary, but for any rigid wall that moves.
        room: The name of the field of the vertices' volumes, if the mesh moves.
    """

    def __init__(self, fluid: Stokes, side: str, prefix: str, wall: "fd.FunctionSpace | None", where: Where) -> None:
        self.fluid, self.side, self.prefix, self.mesh = fluid, side, prefix, fluid.mesh
        self.field = prefix + VELOCITY
        self.space, self._wall = fd.FunctionSpace(self.mesh, "CG", 1), wall
        self.velocity, self.potential = fd.Function(fluid.spaces["velocity"]), fd.Function(self.space)
        self.thin_cells = ThinCells(self.space)
        relative = self.velocity if fluid.mesh_velocity is None else self.velocity - fluid.mesh_velocity
        self.steered = self.thin_cells.steered(relative)
        self.carrying = self.steered - self.thin_cells.correction(self.potential)
        self.outflow = fd.dot(relative, fd.FacetNormal(self.mesh))
        self.injection = None if fluid.source is None else fd.div(self.velocity)
        self.dx = cell_measure(self.mesh, 3)
        self.wetted = boundary_facets(self.mesh, [] if wall is None else [where])
        self.unwetted = boundary_facets(self.mesh, ["on_boundary"]) & ~self.wetted
        self.room = prefix + ROOM if fluid.moving else None
        if fluid.moving:
            self.unwetted &= ~boundary_facets(self.mesh, [c.where for c in fluid.bcs if isinstance(c, NoSlip)])

    def over(self, facets: np.ndarray, integrand: Expr) -> ufl.Form | None:
        """An integral over a set of facets, or None if that is empty."""
        group = id_of_facets(self.mesh, facets)
        return None if group is None else integrand * fd.ds(group, domain=self.mesh, degree=5)

    def moments(self, facets: np.ndarray, density: Expr = 1) -> np.ndarray:
        """Each owned vertex's share of such an integral."""
        form = self.over(facets, density * fd.TestFunction(self.space))
        return np.zeros(owned_nodes(self.space)) if form is None else np.array(fd.assemble(form).dat.data_ro)

    def walls(self) -> np.ndarray:
        """The set of their facets. A given velocity is a wall's if the cells on it are flat."""
        walls, top = self.wetted.copy(), self.mesh.topological_dimension
        for condition in (c for c in self.fluid.bcs if isinstance(c, NoSlip | Velocity)):
            facets = boundary_facets(self.mesh, [condition.where])
            areas = self.moments(facets)
            volumes = self.volumes[areas > 0]
            count, area, volume = self.mesh.comm.allreduce(np.array([len(volumes), areas.sum(), volumes.sum()]))
            if isinstance(condition, NoSlip) or (count and volume / area < 0.1 * (area / count) ** (1 / (top - 1))):
                walls |= facets
        return walls

    @cached_property
    def volumes(self) -> np.ndarray:
        return np.array(fd.assemble(fd.TestFunction(self.space) * self.dx).dat.data_ro)

    @cached_property
    def wetted_areas(self) -> np.ndarray:
        return self.moments(self.wetted)

    @cached_property
    def trace(self) -> PETSc.Mat:
        """From values at its vertices to those at the wall's."""
        return trace_matrix(self._wall, self.space)


class Medium:
    """What all the solutes in one flow share.

    Args:
        flow: A model, or one of its states.

    Attributes:
        flow: The model.
        frozen: The state, if the flow is not solved for.
        currents: Those of the free fluids, by the prefix of their fields.
        along: The Function for the tangential flux of a porous wall.
    """

    def __init__(self, flow: Any) -> None:
        self.frozen: Any = flow if isinstance(flow, Mapping) and hasattr(flow, "model") else None
        self.flow: Model = flow if self.frozen is None else self.frozen.model
        # A state may be that of a flow with solutes or obstacles already.
        while self.frozen is not None and isinstance(self.flow, Extension):
            self.frozen = self.frozen if self.flow.frozen_flow is None else self.flow.frozen_flow
            self.flow = self.flow.base
        if not isinstance(flow := self.flow, Stokes | FluidShell | BiotShell):
            raise TypeError(
                "A Solute needs a Stokes, a NavierStokes, a FluidShell, a BiotShell or another Solute, or a state of "
                f"one of these, but got a {type(flow).__name__}."
            )
        if flow.moving and self.frozen is not None:
            raise ValueError("A moving domain cannot be frozen. Give the Solute the flow's model, not its state.")
        if isinstance(flow, FluidShell) and flow.fluid.joints:
            raise ValueError("A Solute cannot yet cross between two fluids that are joined beyond their wall.")
        wall = flow.wall if isinstance(flow, FluidShell) else flow
        self.pores = wall if isinstance(wall, BiotShell) else None
        self.shell: Shell | None = None if isinstance(flow, Stokes) else flow.shell
        self.wall_space: Any = None if self.shell is None else fd.FunctionSpace(self.shell.mesh, "CG", 1)
        self.along: Any = None if self.pores is None else fd.Function(self.pores.spaces[TANGENTIAL_FLUX])
        currents = [Current(flow, "inner", "", None, [])] if isinstance(flow, Stokes) else []
        if isinstance(flow, FluidShell):
            currents = [Current(s.fluid, s.name, s.face.prefix, self.wall_space, s.where) for s in flow.sides]
        self.currents = {current.prefix: current for current in currents}

    @property
    def advecting(self) -> list[str]:
        """The names of the flow's fields that carry a solute."""
        seepage = [NORMAL_FLUX, TANGENTIAL_FLUX] * (self.pores is not None)
        return [current.field for current in self.currents.values()] + seepage

    @property
    def free_faces(self) -> list[str]:
        """Those of the wall's faces that no fluid wets."""
        wetted = [current.side for current in self.currents.values()]
        return [face for face in ("inner", "outer") if face not in wetted and self.shell is not None]
