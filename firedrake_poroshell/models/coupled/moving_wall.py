"""A wall's surface in the shape that a solve is made on, and the terms that follow from that shape alone.

The shape has a displacement u* of the wall that is known before the solve, so the interface's terms stay linear. A
pressure acts on the area vector a(u*) + a′(u*) (u − u*). Without the second part, a thin wall would be unstable.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ...compiler import compiled_with
from ...geometry.entities import cells_per_facet, closure, nodes_on
from ...geometry.interpolation import resampled
from ...geometry.names import Where, boundary_facets
from ...geometry.submeshes import trace_matrix
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from ..core.data import Expr, with_values
from ..core.descriptions import OUTER, Shape
from ..core.flow_conditions import NoSlip
from ..core.model import Model
from ..core.supports import Symmetry
from ..core.terms import Fields, Linear, combine
from ..fluids.moving_mesh import GAUSS, Sweep
from ..fluids.stokes import Stokes
from ..shells.finite.element import FiniteHybridElement
from ..shells.prestress import follower_work
from ..shells.shell import Shell
from .faceted_interface import FacetedInterface
from .interface import MULTIPLIER


def area_vector(shell: Shell, first: Expr, second: Expr | None = None) -> Expr:
    """That of the surface with a position, per area of the wall's mesh. It is bilinear in two such positions."""
    mesh = shell.mesh
    a, b = (fd.grad(x) * fd.Jacobian(mesh) for x in (first, first if second is None else second))
    return shell.surface.signs / abs(ufl.JacobianDeterminant(mesh)) * fd.cross(a[:, 0], b[:, 1])


class CurvedInterface:
    """As `FacetedInterface`, for a fluid whose cells are quadratic, so that they bend with the wall."""

    def __init__(self, shell: Shell) -> None:
        self._shell, self._wall = shell, shell.element.position.copy(deepcopy=True)
        self._facet = resampled(shell.mesh.coordinates, fd.VectorFunctionSpace(shell.mesh, "CG", 2))
        self._given = self._facet.dat.data_ro.copy()
        self.area_normal = area_vector(shell, self._facet)
        self.normal = self.area_normal / fd.sqrt(fd.dot(self.area_normal, self.area_normal))

    def move(self, displacement: fd.Function) -> None:
        self._wall.dat.data_wo[:] = self._shell.element.position.dat.data_ro + displacement.dat.data_ro
        self._facet.dat.data_wo[:] = self._given + resampled(displacement, self._facet.function_space()).dat.data_ro

    def swept(self, fields: Fields) -> Linear:
        return {"displacement": fd.dot(fields["displacement"], area_vector(self._shell, self._wall))}


class MovingWall(Model):
    """A part of a `FluidShell` with no fields of its own.

    Attributes:
        stretch: The present area of the wall over the given one.
    """

    is_turning = True

    def __init__(self, model: Model, shell: Shell, facets: FacetedInterface | CurvedInterface) -> None:
        super().__init__(shell.mesh)
        self._shell, self._facets, self._prefixes = shell, facets, list(model.tractions)
        space = shell.spaces["displacement"]
        self._displacement, self._sweep = fd.Function(space), Sweep(space)
        self._pressure, self._is_moved = fd.Function(model.spaces[MULTIPLIER]), fd.Constant(0.0)
        x, u, v = shell.element.position + self._displacement, shell.trial["displacement"], shell.test["displacement"]
        area, dx = area_vector(shell, x), compiled_with(shell.dx, mode="vanilla")
        self.stretch = fd.sqrt(fd.dot(area, area))

        def stiffening(a: Expr, b: Expr) -> Expr:
            pairs = (a, b), (b, a)
            works = (fd.dot(area_vector(shell, x, c) + area_vector(shell, c, x), d) for c, d in pairs)
            return -self._pressure / 2 * sum(works)

        work, load = stiffening(u, v), stiffening(self._displacement, v)
        # A nonlinear shell's own pressure follows it already.
        self._outside = shell.pressure if shell.energy is None else None
        if self._outside is not None:
            load += self._outside * fd.dot(area - area_vector(shell, shell.element.position), v)
        if shell.preload is not None and shell.energy is None:
            # The stiffness of a prestressed shell lets that pressure follow already.
            work -= self._is_moved * follower_work(shell.preload.pressure, shell.surface.normal, u, v)
        self.stiffness["displacement", "displacement"] += work * dx
        self.loads["displacement"] += load * dx
        excess = self._sweep.excess(lambda lag: area_vector(shell, x + lag))
        for prefix in self._prefixes:
            sign = fd.Constant(-1.0 if prefix else 1.0)
            self.loads[prefix + MULTIPLIER] += sign * excess * model.test[prefix + MULTIPLIER] * dx

    def swept_volume(self, fields: Fields) -> ufl.Form:
        """That between the given surface and a displaced one."""
        displacement = fields["displacement"]
        areas = [area_vector(self._shell, self._shell.element.position + share * displacement) for share in GAUSS]
        return fd.dot(displacement, areas[0] + areas[1]) / 2 * self._shell.dx

    def face_velocity(self, fields: Fields, side: int) -> Linear:
        """That of a face of the wall. A nonlinear shell's turns about its present shape."""
        shell, element = self._shell, self._shell.element
        if not isinstance(element, FiniteHybridElement):
            return shell.face_displacement(fields, side)
        turn = {"displacement": -element.tilt(self._displacement, fields["displacement"])}
        if element.shears:
            jacobian = fd.Jacobian(self.mesh)
            tangents = fd.grad(element.position + self._displacement) * jacobian
            turn["shear_strain"] = tangents * fd.inv(tangents.T * tangents) * (jacobian.T * fields["shear_strain"])
        return combine((1, {"displacement": fields["displacement"]}), (side * shell.thickness / 2, turn))

    def lead(self, fluid: Stokes, where: Where, moving_nodes: np.ndarray) -> None:
        """Make a fluid's mesh follow. An opening stays as it is, unless its rim has some of the `moving_nodes`."""
        moving, mesh, wall = fluid.moving[""], fluid.mesh, self.mesh
        degree = mesh.ufl_coordinate_element().degree()
        trace = trace_matrix(fd.FunctionSpace(wall, "CG", degree), fd.FunctionSpace(mesh, "CG", degree))
        spaces = [fd.VectorFunctionSpace(wall, "CG", k) for k in [1] * self._shell.surface.is_smoothed + [degree]]

        def on_wall(values: np.ndarray) -> np.ndarray:
            function = with_values(self._displacement.function_space(), values)
            for space in spaces:
                function = resampled(function, space)
            return np.column_stack([multiply(trace, part.copy(), transpose=True) for part in function.dat.data_ro.T])

        moving.wall, moving.on_wall, moving.joints = where, on_wall, fluid.joints
        moving.loose |= boundary_facets(mesh, fluid.joints)
        places = [*fluid.joints, *(condition.where for condition in fluid.bcs)]
        openings = [boundary_facets(mesh, [c.where]) for c in fluid.bcs if not isinstance(c, NoSlip | Symmetry)]
        for facets in [*openings, (cells_per_facet(mesh) == 1) & ~boundary_facets(mesh, [where, *places])]:
            nodes = nodes_on(fluid.spaces["velocity"], closure(mesh, facets, 2))
            if anywhere(mesh.comm, np.isin(nodes, moving_nodes).any()):
                moving.loose |= facets

    def wall_shape(self, values: dict[str, np.ndarray]) -> Sequence[tuple[str, np.ndarray]]:
        """The fields of a `Shape` that are the wall's: its displacement, and the net pressure on it."""
        pressure = values[MULTIPLIER] - (values[OUTER + MULTIPLIER] if OUTER in self._prefixes else 0)
        if self._outside is not None:
            pressure = pressure + fd.Function(self._pressure.function_space()).interpolate(self._outside).dat.data_ro
        return [("displacement", values["displacement"]), (MULTIPLIER, pressure)]

    def take_shape(self, shape: Shape) -> None:
        self._is_moved.assign(float(bool(shape.fields)))
        for function, name in ((self._displacement, "displacement"), (self._pressure, MULTIPLIER)):
            values = function.dat.data_wo
            values[:] = shape.fields[name].reshape(values.shape) if shape.fields else 0
        self._sweep.take(shape, "displacement")
        self._facets.move(self._displacement)
