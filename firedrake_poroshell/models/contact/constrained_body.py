"""A shell or membrane together with the obstacles that it may not enter."""

from collections.abc import Sequence
from functools import reduce

import firedrake as fd

from ...parallel import anywhere
from ..core.data import Expr
from ..core.model import Constraint, Model, Output, as_list
from ..core.terms import Fields, total
from ..shells.membrane import Membrane
from ..shells.shell import Shell
from .obstacles import AnyObstacle, Obstacle, Plane, Sphere
from .sites import Site, idle_nodes, sites_of


class Contact(Model):
    """A body's fields, followed by a multiplier λ for each site at which it can touch an obstacle.

    With B u + g the moments of the gap, the forms make the system [K −Bᵀ; −B 0] (u, λ) = (f, g). Its second row is
    not an equation: its residual B u + g and λ must both be non-negative, and one of them zero.

    Attributes:
        sites: The site of each multiplier, by the field's name.
        fields_of: For each obstacle, the names of its multipliers.
    """

    def __init__(self, body: Shell | Membrane, obstacles: AnyObstacle | Sequence[AnyObstacle]) -> None:
        if not isinstance(body, Shell | Membrane):
            raise TypeError(f"Contact needs a NaghdiShell, KoiterShell or Membrane, but got a {type(body).__name__}.")
        super().__init__(body.mesh, body)
        self.body = body
        self.obstacles = as_list(obstacles, (Plane, Sphere, Obstacle), "ContactSolver")
        if not self.obstacles:
            raise ValueError("Contact needs at least one obstacle. StaticSolver solves a model that has none.")
        self.sites: dict[str, Site] = {}
        self.fields_of = [[self._add(site, item) for site in sites_of(self, body, item)] for item in self.obstacles]
        self._add_outputs()

    @property
    def outermost_multipliers(self) -> list[str]:
        return list(self.sites)

    def _add(self, site: Site, obstacle: AnyObstacle) -> str:
        idle = idle_nodes(self.body, site)
        if obstacle.where is not None and not anywhere(self.comm, len(idle) < site.space.dof_dset.size):
            raise ValueError(f"A support fixes the edges {obstacle.where!r}, so they cannot come to touch an obstacle.")
        name = f"contact_multiplier_{len(self.sites)}"
        self.sites[name] = site
        self.add_field(name, site.space, multiplier=True)
        test = site.density * self.test[name]
        self.damping.add_coupling(lambda a, b: -a * b * site.measure, {name: test}, site.opening(self.trial))
        self.loads[name] += site.gap * test * (site.gap_measure or site.measure)
        self.constraints.append(Constraint(name, idle))
        return name

    def _add_outputs(self) -> None:
        body = self.body
        faces = {name: site for name, site in self.sites.items() if site.edges is None}
        edges = [name for name in self.sites if name not in faces]

        def gap(site: Site, fields: Fields) -> Expr:
            if site.edges is None or isinstance(body, Membrane):
                return site.gap + total(site.opening(fields))
            side = 2 * fd.dot(site.position - body.surface.shape, body.surface.normal) / body.thickness
            return site.gap + fd.dot(site.normal, total(body.face_displacement(fields, side)))

        def least_gap(fields: Fields) -> Expr:
            return reduce(fd.min_value, [gap(site, fields) for site in (faces or self.sites).values()])

        degree = self.spaces["displacement"].ufl_element().embedded_superdegree
        self.outputs["gap"] = Output(self.mesh, degree, least_gap)
        if faces:
            self.outputs["contact_pressure"] = Output(
                self.mesh, 1, lambda fields: sum(site.density * fields[name] for name, site in faces.items())
            )
        if edges:
            self.outputs["contact_line_force"] = Output(
                self.mesh, degree, lambda fields: sum(fields[name] for name in edges)
            )
