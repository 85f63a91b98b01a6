"""A fluid inside a dry or a poroelastic shell, and perhaps another outside it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ...compiler import compiled_with
from ...geometry.cell_shapes import volume_of
from ...geometry.entities import closure, nodes_on, nothing, union_over_ranks
from ...geometry.names import Where, facet_nodes, select
from ...geometry.shared_facets import far_side
from ...geometry.snapshots import origins_of
from ...geometry.submeshes import same_points
from ..core.boundary_data import require_apart
from ..core.data import NON_NEGATIVE, Data, Expr, as_expression, inputs_of, moved_to
from ..core.descriptions import OUTER, Description, InterfaceBlocks
from ..core.linear_range import MOVING, moved_domain
from ..core.supports import Clamped, SimplySupported
from ..core.terms import Fields, Linear, combine
from ..fluids.second_fluid import SecondFluid
from ..fluids.stokes import Stokes
from ..porous.biot_shell import FACES, BiotShell
from ..porous.pore_layer import NORMAL_FLUX
from ..shells.finite.element import FiniteHybridElement
from ..shells.shell import Shell
from .faceted_interface import FACET_DISPLACEMENT, FacetedInterface
from .following import add_following
from .interface import MULTIPLIER, FluidAndWall, WettedFace, slip_friction
from .joint import add_joint, gap_between
from .moving_wall import CurvedInterface, MovingWall
from .normal_stress import NORMAL_STRESS, weighted
from .plug_flow import plug_flow


class Side(NamedTuple):
    """A fluid on the face "inner" or "outer" of a shell, and the part of its boundary that this covers."""

    name: str
    fluid: Stokes
    where: Where
    face: WettedFace


class FluidShell(FluidAndWall):
    """A fluid, and a shell on all or part of its boundary. The fluid's whole traction loads the shell.

    The fluid sticks to a dry shell. On a porous one the normal flux is continuous, the pore pressure equals the
    fluid's normal stress, and the fluid slips by the Beavers–Joseph–Saffman law.

    Args:
        fluid: `Stokes` or `NavierStokes`. Its own conditions must leave the wall alone.
        wall: A shell on `Midsurface.from_boundary` of the fluid's mesh, or a `BiotShell`. A wetted face takes no
            condition but `Leaky(conductance)`, a membrane.
        slip: The coefficient α_BJS of a porous wall. Zero is free slip.
        outer: A second fluid, on the wall's outer face. Its fields are "outer_velocity" and "outer_pressure". The two
            fluids' meshes are subdomains of one mesh.
        moving: Whether the fluids' domains follow the wall. Points and `where` still refer to the meshes as given.
            Two fluids are then joined wherever they meet with no wall and no condition, as they do round a leaflet.

    Raises:
        ValueError: If a datum is out of its range, or the wall is not on the fluid's mesh, or has a fluid's condition.
    """

    _wall_factor: Expr = 1

    def __init__(
        self,
        fluid: Stokes,
        wall: Shell | BiotShell,
        slip: Data = 1.0,
        outer: Stokes | None = None,
        *,
        moving: bool = False,
    ) -> None:
        if not isinstance(fluid, Stokes) or not isinstance(wall, Shell | BiotShell):
            raise TypeError(
                "FluidShell needs a Stokes or NavierStokes, and then a shell or a BiotShell, "
                f"but got {type(fluid).__name__} and {type(wall).__name__}."
            )
        if not isinstance(outer, Stokes | None):
            raise TypeError(
                f"outer must be a Stokes or NavierStokes, but is a {type(outer).__name__}. "
                "A condition on the outer face belongs to the BiotShell."
            )
        if wall.surface.volume is not fluid.mesh:
            raise ValueError("The wall must be made with Midsurface.from_boundary on the fluid's own mesh.")
        facets = () if outer is None else far_side(wall.mesh, outer.mesh)
        gap = gap_between(fluid, outer, wall.surface.where) if moving and outer is not None else None
        fluid = fluid.beside(wall.surface.where, moving, gap and gap[0])
        wetted = {"inner": (fluid, wall.surface.where)}
        if outer is not None:
            outer = outer.beside(facets, moving, gap and far_side(gap[1], outer.mesh))
            wetted["outer"] = outer, facets
        for beside, where in wetted.values():
            places = [where, *beside.joints, *(condition.where for condition in beside.bcs)]
            require_apart(beside.mesh, places, "The wall cannot have a condition of the fluid as well.")
        # With no flux through the wall, a constant on each facet would be more than the velocity can determine.
        element = wall.scalar_element if isinstance(wall, BiotShell) else fd.FiniteElement("CG", fd.triangle, 1)
        multipliers, others = fd.FunctionSpace(wall.mesh, element), [] if outer is None else [SecondFluid(outer)]
        super().__init__(wall.mesh, fluid, wall, multipliers, wall.surface.where, *others)
        if outer is not None:
            self.add_wetting(outer, multipliers, wetted["outer"][1], OUTER)
        self.wall, self.surface, self.is_porous, self.outer = wall, wall.surface, isinstance(wall, BiotShell), outer
        self.shell = wall.shell if isinstance(wall, BiotShell) else wall
        self._volume = min(volume_of(beside.mesh) for beside, _ in wetted.values())
        # The wall must still lie on the fluid, unless the user has moved both.
        self.snapshots += origins_of(wall.mesh)[:1] * (not wall.surface.snapshot.has_moved())
        self._facets: FacetedInterface | CurvedInterface | None = None
        if self.surface.is_smoothed or (moving and fluid.mesh.ufl_coordinate_element().degree() == 1):
            self._facets = FacetedInterface(self, self.shell)
        self._moving = None
        if moving:
            self._facets = self._facets or CurvedInterface(self.shell)
            self._moving = MovingWall(self, self.shell, self._facets)
            self.parts += (self._moving,)
        self._slip = self.datum("slip", slip, bounds=NON_NEGATIVE)
        self._frictions: list[Expr] = []
        self.sides = [Side(name, *pair, self._face(name, pair[0])) for name, pair in wetted.items()]
        self.dx = self.sides[0].face.measure
        for side in self.sides:
            self._add_side(side)
        if gap is not None:
            add_joint(self, *gap)

    def _face(self, name: str, fluid: Stokes) -> WettedFace:
        degree, outward = max(self.wall.dx.metadata()["quadrature_degree"], 0 if self.is_porous else 5), FACES[name][1]
        dx = fd.Measure("dx", self.mesh, intersect_measures=(fd.Measure("ds", fluid.mesh),))(degree=degree)
        normals = [self.surface.normal] * 2 if self._facets is None else [self._facets.normal, self._facets.area_normal]
        normal, area_normal = (-item if outward > 0 else item for item in normals)
        # TSFC's default mode would expand this block's values and slopes into 81 terms.
        plain = {("displacement", "displacement"): compiled_with(dx, mode="vanilla")}
        uptake, velocity = partial(self._uptake, name), partial(self._velocity, outward)
        return WettedFace(normal, area_normal, uptake, velocity, dx, dx, plain, OUTER * (outward > 0))

    def _add_side(self, side: Side) -> None:
        wall, viscosity = self.wall, self.datum(f"{side.face.prefix}viscosity", self._viscosity_of(side))
        if self._moving is not None:
            self._moving.lead(side.fluid, side.where, self._moving_nodes(side))
        if isinstance(wall, BiotShell):
            slip = self._slip if self._moving is None else self._slip * self._moving.stretch
            layer = wall.layer_at(side.name)
            self.add_mass_condition(side.face, layer.normal_permeability)
            self.released += wall.open_face(side.name)
            self.add_slip(side.face, viscosity, slip, layer.pores.permeability)
            self.free_inlets(side.face, self._moving_nodes(side))
            self._frictions.append(slip_friction(viscosity, self._slip, layer.pores.permeability))
        else:
            self.add_mass_condition(side.face, 0)
            self.add_no_slip(side.face, viscosity / wall.thickness)
        if isinstance(self.shell.element, FiniteHybridElement) and self._moving is None:
            add_following(self, self.shell.element, *self._push(side))

    def _push(self, side: Side) -> tuple[str, Callable[[Expr], Expr]]:
        """The field of a fluid's normal stress, and what takes it to a pressure along the wall's normal."""
        factor, stress = -FACES[side.name][1] * self._wall_factor, side.face.prefix + NORMAL_STRESS
        if stress not in self.reconstructions:
            return side.face.prefix + MULTIPLIER, lambda pressure: factor * pressure
        assert isinstance(self.wall, BiotShell)
        permeability = self.wall.layer_at(side.name).normal_permeability
        return stress, lambda parts: factor * weighted(parts, self.mesh, permeability)

    def wall_pressures(self, fields: Fields) -> list[Expr]:
        """Those of the fluids, along the wall's normal."""
        return [push(fields[stress]) for stress, push in map(self._push, self.sides)]

    def _moving_nodes(self, side: Side) -> np.ndarray:
        """The fluid's, on the part of the wall that no support pins."""
        mesh, space = side.fluid.mesh, side.fluid.spaces["velocity"]
        pins = [c.where for c in self.shell.bcs if isinstance(c, Clamped | SimplySupported) and c.displacement is None]
        is_pinned = nothing(mesh)
        if pins:
            points = same_points(self.mesh, mesh)[closure(self.mesh, select(self.mesh, 1, pins), 1)]
            is_pinned[points[points >= 0]] = True
        return np.setdiff1d(facet_nodes(space, side.where), nodes_on(space, union_over_ranks(mesh, is_pinned)))

    def _viscosity_of(self, side: Side) -> Expr:
        if side.name == "outer" and any(isinstance(item, fd.Function) for item in inputs_of([side.fluid.viscosity])):
            raise ValueError("The outer fluid's viscosity cannot be a Function. Give it in terms of the position.")
        return side.fluid.viscosity

    def _uptake(self, face: str, fields: Fields) -> Linear:
        mode, outward = FACES[face]
        swept = {"displacement": fd.dot(fields["displacement"], self.surface.normal)}
        swept = swept if self._facets is None else self._facets.swept(fields)
        seeping = {NORMAL_FLUX: fields[NORMAL_FLUX][mode]} if self.is_porous else {}
        return combine((-outward * self._wall_factor, swept), (-outward, seeping))

    def _velocity(self, outward: int, fields: Fields) -> Linear:
        # The fluid ends at the midsurface, so the inner face of a vessel that turns as a whole would rub against it.
        # If nothing held the vessel, that friction alone, of order e², would decide how fast it spins.
        is_held = self.shell.is_held or self.fluid.constraints or (self.outer and self.outer.constraints)
        beside_fluid = FACET_DISPLACEMENT if self.surface.is_smoothed else "displacement"
        of_face = self.shell.face_displacement if self._moving is None else self._moving.face_velocity
        wall = of_face(fields, outward) if is_held else {beside_fluid: fields[beside_fluid]}
        return combine((self._wall_factor, wall))

    def own_blocks(self) -> list[Description]:
        prefixes = {side.face.prefix: [side.where, *side.fluid.joints] for side in self.sides}
        return [InterfaceBlocks(p + MULTIPLIER, {f"{p}velocity": at}, self.is_porous) for p, at in prefixes.items()]

    def check_model(self, covered: Sequence[Where] = ()) -> list[str]:
        own = self.wall.check_model()
        if isinstance(self.wall, BiotShell):
            own += plug_flow(self.fluid, self.surface, self._frictions[0])
            own += [text for layer in self.wall.layers for text in self.weightless_pores(layer.pores)][:1]
        fluids = zip((self.fluid, *self.parts[2:]), self.sides, strict=False)
        return [warning for fluid, side in fluids for warning in fluid.check_model([side.where])] + own

    def check_motion(self, displacement: fd.Function) -> list[str]:
        return [] if self.moving else moved_domain(displacement, self.surface, self._volume)

    def motion_advice(self) -> list[str]:
        return [] if self.moving else [MOVING]

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        super().set_pressure(fields, pressure)
        pressure = as_expression("initial_pressure", pressure)
        for prefix in self.tractions:
            fields[prefix + MULTIPLIER].interpolate(moved_to(self.mesh, "initial_pressure", pressure)[0])

    def transmembrane_pressure(self, fields: Fields) -> Expr:
        if self.outer is not None:
            return fields[MULTIPLIER] - fields[OUTER + MULTIPLIER]
        return fields[MULTIPLIER] - (self.wall.pressure_on("outer", fields) if isinstance(self.wall, BiotShell) else 0)


class StokesBiotShell(FluidShell):
    """A `FluidShell` with a porous wall, and with the interface of Dang's thesis as an option.

    Args:
        fluid, wall, slip, moving: As for `FluidShell`.
        dang_interface: Multiply the wall's velocity by Biot's α in the interface conditions, as that thesis does.
            A pressurised tube then misses Laplace's law by that factor.
    """

    def __init__(
        self, fluid: Stokes, wall: BiotShell, slip: Data = 1.0, *, dang_interface: bool = False, moving: bool = False
    ) -> None:
        if not isinstance(fluid, Stokes) or not isinstance(wall, BiotShell):
            raise TypeError(
                "StokesBiotShell needs a Stokes and a BiotShell, "
                f"but got {type(fluid).__name__} and {type(wall).__name__}."
            )
        if moving and dang_interface:
            raise ValueError(
                "A moving domain takes no dang_interface, under which the fluid would not keep up with it."
            )
        self._wall_factor = wall.layers[0].pores.biot if dang_interface else 1
        super().__init__(fluid, wall, slip, moving=moving)
        self.settings["dang_interface"] = bool(dang_interface)
