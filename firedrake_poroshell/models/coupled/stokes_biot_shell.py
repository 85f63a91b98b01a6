"""Stokes flow inside a poroelastic shell."""

from collections.abc import Mapping, Sequence

import firedrake as fd

from ...compiler import compiled_with
from ...geometry.names import Where
from ...geometry.snapshots import origins_of
from ..core.boundary_data import require_apart
from ..core.data import NON_NEGATIVE, Data, as_expression, moved_to
from ..core.descriptions import InterfaceBlocks
from ..core.linear_range import moved_domain, volume_of
from ..core.terms import Fields, Linear, combine
from ..fluids.stokes import Stokes
from ..porous.biot_shell import NORMAL_FLUX, BiotShell
from ..porous.thickness_modes import INNER
from .faceted_interface import FACET_DISPLACEMENT, FacetedInterface
from .interface import MULTIPLIER, FluidAndWall, WettedFace, slip_friction
from .plug_flow import plug_flow


class StokesBiotShell(FluidAndWall):
    """A fluid, and a poroelastic shell on all or part of its boundary.

    On the shell's inner face the normal flux is continuous, the pore pressure equals the fluid's normal stress,
    the fluid's whole traction loads the shell, and the fluid slips by the Beavers–Joseph–Saffman law.

    Args:
        fluid: The fluid. Its own conditions must leave the wall alone.
        wall: A `BiotShell` on `Midsurface.from_boundary` of the fluid's mesh, with no `inner` condition.
        slip: The coefficient α_BJS. Zero is free slip.
        dang_interface: Multiply the wall's velocity by Biot's α in the interface conditions, as Dang's thesis does.
            A pressurised tube then misses Laplace's law by that factor.
    """

    def __init__(self, fluid: Stokes, wall: BiotShell, slip: Data = 1.0, *, dang_interface: bool = False) -> None:
        if not isinstance(fluid, Stokes) or not isinstance(wall, BiotShell):
            raise TypeError(
                "StokesBiotShell needs a Stokes and a BiotShell, "
                f"but got {type(fluid).__name__} and {type(wall).__name__}."
            )
        if wall.surface.volume is not fluid.mesh:
            raise ValueError("The wall must be made with Midsurface.from_boundary on the fluid's own mesh.")
        if wall.inner is not None:
            raise ValueError("The wall's inner face meets the fluid, so it cannot take a condition of its own.")
        places = [wall.surface.where, *(condition.where for condition in fluid.bcs)]
        require_apart(fluid.mesh, places, "The wall cannot have a condition of the fluid as well.")
        super().__init__(wall.mesh, fluid, wall, fd.FunctionSpace(wall.mesh, wall.scalar_element))
        self.wall, self.shell, self.surface = wall, wall.shell, wall.surface
        self._volume = volume_of(fluid.mesh)
        # The wall must still lie on the fluid, unless the user has moved both.
        self.snapshots += origins_of(wall.mesh)[:1] * (not wall.surface.snapshot.has_moved())
        self.released = wall.inner_constraints
        wall.open_inner_face()
        self.settings["dang_interface"] = bool(dang_interface)
        self._wall_factor = wall.pores.biot if dang_interface else 1
        degree = wall.dx.metadata()["quadrature_degree"]
        self.dx = fd.Measure("dx", self.mesh, intersect_measures=(fd.Measure("ds", fluid.mesh),))(degree=degree)

        self._facets = FacetedInterface(self, self.shell) if self.surface.is_smoothed else None
        normal = area_normal = self.surface.normal
        if self._facets is not None:
            normal, area_normal = self._facets.normal, self._facets.area_normal
        # TSFC's default mode would expand this block's values and slopes into 81 terms.
        plain = {("displacement", "displacement"): compiled_with(self.dx, mode="vanilla")}
        permeability = wall.pores.permeability
        face = WettedFace(normal, area_normal, self._uptake, self._velocity, permeability, self.dx, self.dx, plain)
        viscosity, slip = self.datum("viscosity", fluid.viscosity), self.datum("slip", slip, bounds=NON_NEGATIVE)
        self.add_conditions(face, viscosity, slip)
        self.friction = slip_friction(viscosity, slip, permeability)

    def _uptake(self, fields: Fields) -> Linear:
        swept = {"displacement": fd.dot(fields["displacement"], self.surface.normal)}
        swept = swept if self._facets is None else self._facets.swept(fields)
        return combine((self._wall_factor, swept), (1, {NORMAL_FLUX: fields[NORMAL_FLUX][INNER]}))

    def _velocity(self, fields: Fields) -> Linear:
        # The fluid ends at the midsurface, so the inner face of a vessel that turns as a whole would rub against it.
        # If nothing held the vessel, that friction alone, of order e², would decide how fast it spins.
        is_held = self.shell.is_held or self.fluid.constraints
        beside_fluid = "displacement" if self._facets is None else FACET_DISPLACEMENT
        wall = self.shell.face_displacement(fields, -1) if is_held else {beside_fluid: fields[beside_fluid]}
        return combine((self._wall_factor, wall))

    def own_blocks(self) -> InterfaceBlocks:
        return InterfaceBlocks(MULTIPLIER, {"velocity": self.surface.where})

    def doubts(self, covered: Sequence[Where] = ()) -> list[str]:
        return self.fluid.doubts([self.surface.where]) + plug_flow(self.fluid, self.surface, self.friction)

    def doubts_about_motion(self, displacement: fd.Function) -> list[str]:
        return super().doubts_about_motion(displacement) or moved_domain(displacement, self.surface, self._volume)

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        super().set_pressure(fields, pressure)
        pressure = as_expression("initial_pressure", pressure)
        fields[MULTIPLIER].interpolate(moved_to(self.mesh, "initial_pressure", pressure)[0])
