"""A fluid inside a dry or a poroelastic shell."""

from collections.abc import Mapping, Sequence

import firedrake as fd

from ...compiler import compiled_with
from ...geometry.names import Where
from ...geometry.snapshots import origins_of
from ..core.boundary_data import require_apart
from ..core.data import NON_NEGATIVE, Data, Expr, as_expression, moved_to
from ..core.descriptions import InterfaceBlocks
from ..core.linear_range import moved_domain, volume_of
from ..core.terms import Fields, Linear, combine
from ..fluids.stokes import Stokes
from ..porous.biot_shell import NORMAL_FLUX, BiotShell
from ..porous.thickness_modes import INNER
from ..shells.shell import Shell
from .faceted_interface import FACET_DISPLACEMENT, FacetedInterface
from .interface import MULTIPLIER, FluidAndWall, WettedFace, slip_friction
from .plug_flow import plug_flow


class FluidShell(FluidAndWall):
    """A fluid, and a shell on all or part of its boundary. The fluid's whole traction loads the shell.

    The fluid sticks to a dry shell. On a porous one the normal flux is continuous, the pore pressure equals the
    fluid's normal stress, and the fluid slips by the Beavers–Joseph–Saffman law.

    Args:
        fluid: `Stokes` or `NavierStokes`. Its own conditions must leave the wall alone.
        wall: A shell on `Midsurface.from_boundary` of the fluid's mesh, or a `BiotShell` with no `inner` condition.
        slip: The coefficient α_BJS of a porous wall. Zero is free slip.
    """

    _wall_factor: Expr = 1

    def __init__(self, fluid: Stokes, wall: Shell | BiotShell, slip: Data = 1.0) -> None:
        if not isinstance(fluid, Stokes) or not isinstance(wall, Shell | BiotShell):
            raise TypeError(
                "FluidShell needs a Stokes or NavierStokes, and then a shell or a BiotShell, "
                f"but got {type(fluid).__name__} and {type(wall).__name__}."
            )
        if wall.surface.volume is not fluid.mesh:
            raise ValueError("The wall must be made with Midsurface.from_boundary on the fluid's own mesh.")
        if isinstance(wall, BiotShell) and wall.inner is not None:
            raise ValueError("The wall's inner face meets the fluid, so it cannot take a condition of its own.")
        places = [wall.surface.where, *(condition.where for condition in fluid.bcs)]
        require_apart(fluid.mesh, places, "The wall cannot have a condition of the fluid as well.")
        # With no flux through the wall, a constant on each facet would be more than the velocity can determine.
        element = wall.scalar_element if isinstance(wall, BiotShell) else fd.FiniteElement("CG", fd.triangle, 1)
        super().__init__(wall.mesh, fluid, wall, fd.FunctionSpace(wall.mesh, element), wall.surface.where)
        self.wall, self.surface, self.is_porous = wall, wall.surface, isinstance(wall, BiotShell)
        self.shell = wall.shell if isinstance(wall, BiotShell) else wall
        self._volume = volume_of(fluid.mesh)
        # The wall must still lie on the fluid, unless the user has moved both.
        self.snapshots += origins_of(wall.mesh)[:1] * (not wall.surface.snapshot.has_moved())
        degree = max(wall.dx.metadata()["quadrature_degree"], 0 if self.is_porous else 5)
        self.dx = fd.Measure("dx", self.mesh, intersect_measures=(fd.Measure("ds", fluid.mesh),))(degree=degree)

        self._facets = FacetedInterface(self, self.shell) if self.surface.is_smoothed else None
        normal = area_normal = self.surface.normal
        if self._facets is not None:
            normal, area_normal = self._facets.normal, self._facets.area_normal
        # TSFC's default mode would expand this block's values and slopes into 81 terms.
        plain = {("displacement", "displacement"): compiled_with(self.dx, mode="vanilla")}
        face = WettedFace(normal, area_normal, self._uptake, self._velocity, self.dx, self.dx, plain)
        viscosity, slip = self.datum("viscosity", fluid.viscosity), self.datum("slip", slip, bounds=NON_NEGATIVE)
        self.add_mass_condition(face)
        if isinstance(wall, BiotShell):
            self.released = wall.inner_constraints
            wall.open_inner_face()
            self.add_slip(face, viscosity, slip, wall.pores.permeability)
            self.friction = slip_friction(viscosity, slip, wall.pores.permeability)
        else:
            self.add_no_slip(face, viscosity / wall.thickness)

    def _uptake(self, fields: Fields) -> Linear:
        swept = {"displacement": fd.dot(fields["displacement"], self.surface.normal)}
        swept = swept if self._facets is None else self._facets.swept(fields)
        seeping = {NORMAL_FLUX: fields[NORMAL_FLUX][INNER]} if self.is_porous else {}
        return combine((self._wall_factor, swept), (1, seeping))

    def _velocity(self, fields: Fields) -> Linear:
        # The fluid ends at the midsurface, so the inner face of a vessel that turns as a whole would rub against it.
        # If nothing held the vessel, that friction alone, of order e², would decide how fast it spins.
        is_held = self.shell.is_held or self.fluid.constraints
        beside_fluid = "displacement" if self._facets is None else FACET_DISPLACEMENT
        wall = self.shell.face_displacement(fields, -1) if is_held else {beside_fluid: fields[beside_fluid]}
        return combine((self._wall_factor, wall))

    def own_blocks(self) -> InterfaceBlocks:
        return InterfaceBlocks(MULTIPLIER, {"velocity": self.surface.where}, self.is_porous)

    def doubts(self, covered: Sequence[Where] = ()) -> list[str]:
        sliding = plug_flow(self.fluid, self.surface, self.friction) if self.is_porous else []
        return self.fluid.doubts([self.surface.where]) + self.wall.doubts() + sliding

    def doubts_about_motion(self, displacement: fd.Function) -> list[str]:
        return super().doubts_about_motion(displacement) or moved_domain(displacement, self.surface, self._volume)

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        super().set_pressure(fields, pressure)
        pressure = as_expression("initial_pressure", pressure)
        fields[MULTIPLIER].interpolate(moved_to(self.mesh, "initial_pressure", pressure)[0])


class StokesBiotShell(FluidShell):
    """A `FluidShell` with a porous wall, and with the interface of Dang's thesis as an option.

    Args:
        dang_interface: Multiply the wall's velocity by Biot's α in the interface conditions, as that thesis does.
            A pressurised tube then misses Laplace's law by that factor.
    """

    def __init__(self, fluid: Stokes, wall: BiotShell, slip: Data = 1.0, *, dang_interface: bool = False) -> None:
        if not isinstance(fluid, Stokes) or not isinstance(wall, BiotShell):
            raise TypeError(
                "StokesBiotShell needs a Stokes and a BiotShell, "
                f"but got {type(fluid).__name__} and {type(wall).__name__}."
            )
        self._wall_factor = wall.pores.biot if dang_interface else 1
        super().__init__(fluid, wall, slip)
        self.settings["dang_interface"] = bool(dang_interface)
