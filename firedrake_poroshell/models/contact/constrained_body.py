"""A shell or membrane, with any pores and fluids, together with the obstacles that it may not enter."""

from collections.abc import Mapping, Sequence
from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ...geometry.nearest import diameter
from ...internals import owned_cell_nodes, owned_nodes
from ...parallel import anywhere
from ..core.data import Expr
from ..core.model import Constraint, Extension, Model, Output, as_list
from ..core.terms import Fields, total
from ..porous.biot_shell import BiotShell
from ..shells.membrane import Membrane
from ..shells.shell import Shell
from .obstacles import AnyObstacle, Obstacle, Plane, Sphere
from .sites import Site, idle_nodes, sites_of

SINKING = 0.01
"""The share of the largest displacement by which a face may enter an obstacle between the constraints."""


class Contact(Extension):
    """A body's fields, followed by a multiplier λ for each site at which it can touch an obstacle.

    With B u + g the moments of the gap, the forms make the system [K −Bᵀ; −B 0] (u, λ) = (f, g). Its second row is
    not an equation: its residual B u + g and λ must both be non-negative, and one of them zero.

    Attributes:
        sites: The site of each multiplier, by the field's name.
        fields_of: For each obstacle, the names of its multipliers.
        near: For a nonlinear shell, the displacement at which the gaps are linearised.
        size: The diagonal of the box round the body.
    """

    def __init__(self, model: Model, obstacles: AnyObstacle | Sequence[AnyObstacle]) -> None:
        parts = list(model.walk()) if isinstance(model, Model) else []
        if (body := next((part for part in parts if isinstance(part, Shell | Membrane)), None)) is None:
            raise TypeError(
                f"Only a shell or a Membrane can touch an obstacle, and this {type(model).__name__} solves for none."
            )
        super().__init__(model, model)
        self.body, self.cells = body, fd.FunctionSpace(body.mesh, "DG", 0)
        self._pores = next((part for part in parts if isinstance(part, BiotShell)), None)
        self._seals: dict[str, fd.Function] = {}
        self.size = diameter(body.mesh)
        self.obstacles = as_list(obstacles, (Plane, Sphere, Obstacle), "The list of obstacles")
        if not self.obstacles:
            raise ValueError("Contact needs at least one obstacle. StaticSolver solves a model that has none.")
        self.sites: dict[str, Site] = {}
        self.near = None if self.energy is None else fd.Function(self.spaces["displacement"])
        self.fields_of = [
            [self._add(site, item) for site in sites_of(self, body, item, self.near)] for item in self.obstacles
        ]
        self._add_outputs()

    @property
    def outermost_multipliers(self) -> list[str]:
        return list(self.sites)

    def _add(self, site: Site, obstacle: AnyObstacle) -> str:
        idle = idle_nodes(self.body, site)
        if obstacle.where is not None and not anywhere(self.comm, len(idle) < owned_nodes(site.space)):
            raise ValueError(f"A support fixes the edges {obstacle.where!r}, so they cannot come to touch an obstacle.")
        name = f"contact_multiplier_{len(self.sites)}"
        self.sites[name] = site
        self.add_field(name, site.space, multiplier=True)
        test = site.density * self.test[name]
        self.damping.add_coupling(lambda a, b: -a * b * site.measure, {name: test}, site.opening(self.trial))
        self.loads[name] += site.gap * test * (site.gap_measure or site.measure)
        self.constraints.append(Constraint(name, idle))
        self.unilateral.append(name)
        if obstacle.seals:
            self._add_seal(name, site, obstacle)
        return name

    def _add_seal(self, name: str, site: Site, obstacle: AnyObstacle) -> None:
        if self._pores is None or obstacle.where is not None:
            raise ValueError("An obstacle seals the face of a BiotShell. It cannot seal a dry shell, or edges.")
        if site.edges is None:
            self._seals[name] = fd.Function(self.cells)
            self._pores.add_cover(self, self._seals[name], site.side)
            self.settings["sealed by obstacles"] = True

    def follow(self, values: Mapping[str, np.ndarray]) -> None:
        if self.near is not None:
            self.near.dat.data_wo[:] = values["displacement"].reshape(-1, 3)

    @property
    def has_seals(self) -> bool:
        return bool(self._seals)

    def cover(self, side: int) -> Expr | None:
        """1 where an obstacle seals the shell's face on one side, −1 or 1, and 0 elsewhere. None if none can."""
        if not self._seals:
            return None
        covers = [cover * (1 + side * self.sites[name].side) / 2 for name, cover in self._seals.items()]
        return fd.min_value(sum(covers), 1)

    def seal(self, touching: Mapping[str, np.ndarray]) -> bool:
        """Cover the cells that touch in at least half of their constraints, and say whether that is a change."""
        has_changed = False
        for name, cover in self._seals.items():
            covered = self.zone({name: touching[name]}, fd.Function(self.cells)).dat.data_ro >= 0.5
            has_changed |= bool((covered != cover.dat.data_ro).any())
            cover.dat.data_wo[:] = covered
        return anywhere(self.comm, has_changed)

    def zone(self, touching: Mapping[str, np.ndarray], zone: fd.Function) -> fd.Function:
        """Fill a Function on the `cells` with the share of closed constraints, or with 1 where an edge touches."""
        cells, shares = owned_cell_nodes(zone)[:, 0], zone.dat.data
        for name, closed in touching.items():
            marks = fd.Function(self.sites[name].space)
            marks.dat.data_wo[:] = closed
            nodal = marks.dat.data_ro_with_halos[owned_cell_nodes(marks)]
            is_face = self.sites[name].edges is None
            shares[cells] = np.maximum(shares[cells], nodal.mean(axis=1) if is_face else nodal.max(axis=1))
        return zone

    def check_result(self, fields: Fields) -> list[str]:
        if all(site.edges is not None for site in self.sites.values()):
            return []
        depth, reach = (
            self.comm.allreduce(values.max(initial=0), op=MPI.MAX)
            for values in (-fields["gap"].dat.data_ro, np.abs(fields["displacement"].dat.data_ro))
        )
        if depth <= max(SINKING * reach, 1e-6 * self.size):
            return []
        return [
            f"Between its constraints the body sinks into an obstacle by {depth:.2g}, beside a largest displacement of "
            f"{reach:.2g}. The mesh does not resolve the edge of the contact zone. Refine it where `gap` is negative."
        ]

    def _add_outputs(self) -> None:
        body = self.body
        faces = {name: site for name, site in self.sites.items() if site.edges is None}
        edges = [name for name in self.sites if name not in faces]

        def gap(site: Site, fields: Fields) -> Expr:
            if self.near is not None:
                exact = site.gap + total(site.opening(fields))
                return ufl.replace(exact, {self.near: fields["displacement"]})
            if site.edges is None or isinstance(body, Membrane):
                return site.gap + total(site.opening(fields))
            side = 2 * fd.dot(site.position - body.surface.shape, body.surface.normal) / body.thickness
            return site.gap + fd.dot(site.normal, total(body.face_displacement(fields, side)))

        def least_gap(fields: Fields) -> Expr:
            return reduce(fd.min_value, [gap(site, fields) for site in (faces or self.sites).values()])

        def pressure(fields: Fields) -> Expr:
            per_mesh_area = sum(site.density * fields[name] for name, site in faces.items())
            if self.near is None:
                return per_mesh_area
            area = body.element.area_vector(fields["displacement"])  # type: ignore[union-attr]
            return per_mesh_area / fd.sqrt(fd.dot(area, area))

        degree = self.spaces["displacement"].ufl_element().embedded_superdegree
        self.outputs["gap"] = Output(self.mesh, degree, least_gap)
        if faces:
            self.outputs["contact_pressure"] = Output(self.mesh, 1, pressure)
        if edges:
            self.outputs["contact_line_force"] = Output(
                self.mesh, degree, lambda fields: sum(fields[name] for name in edges)
            )
