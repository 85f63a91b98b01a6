"""Stokes flow beside a poroelastic solid, on two subdomains of one mesh."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl

from ...geometry.names import Where, facet_nodes
from ...geometry.shared_facets import shared_facets
from ...geometry.submeshes import boundary_part
from ...parallel import anywhere
from ..core.boundary_data import facets_of
from ..core.data import NON_NEGATIVE, Data, Expr, as_expression, is_uniform, moved_to
from ..core.descriptions import InterfaceBlocks
from ..core.model import Constraint
from ..fluids.stokes import Stokes
from ..porous.biot import FLUX, Biot
from .interface import MULTIPLIER, FluidAndWall, WettedFace


class StokesBiot(FluidAndWall):
    """A fluid and a poroelastic solid, which meet on all the facets that their subdomains share.

    There, with n out of the solid and λ the "interface_pressure",

        u_f·n = (∂ₜu + q)·n,   −n·σ_f n = λ = p + C_p,   (σ_p − σ_f) n = C_p n,

    and the fluid slips by the Beavers–Joseph–Saffman law.

    Args:
        fluid: `Stokes` on one `subdomain` of a mesh.
        solid: A mixed `Biot` on another. The conditions of both must leave the interface alone.
        slip: The coefficient α_BJS. Zero is free slip.
        pressure_jump: C_p, by which the fluid's normal stress exceeds the pore pressure.

    Raises:
        ValueError: If a datum is out of its range, or a condition lies on the interface.

    Attributes:
        interface: The mesh of the shared facets.
    """

    def __init__(self, fluid: Stokes, solid: Biot, slip: Data = 1.0, *, pressure_jump: Data = None) -> None:
        if not isinstance(fluid, Stokes) or not isinstance(solid, Biot):
            raise TypeError(
                f"StokesBiot needs a Stokes and a Biot, but got {type(fluid).__name__} and {type(solid).__name__}."
            )
        if not solid.is_mixed:
            raise ValueError("StokesBiot needs the Darcy flux as an unknown. Give the solid formulation='mixed'.")
        self.fluid_side, self.solid_side = shared_facets(fluid.mesh, solid.mesh)
        fluid = fluid.beside(self.fluid_side)
        _require_clear(fluid.mesh, self.fluid_side, [c.where for c in fluid.bcs], "fluid")
        _require_clear(solid.mesh, self.solid_side, [*(c.where for c in solid.skeleton.bcs), *solid.drainage], "solid")
        self.interface = boundary_part(solid.mesh, self.solid_side)
        multipliers = fd.FunctionSpace(self.interface, "DG", solid.normal_flux_degree, variant="integral")
        super().__init__(self.interface, fluid, solid, multipliers, self.fluid_side)
        self.solid = solid
        self.rely_on_shape(solid.mesh)
        self.released = [solid.seal]
        opened = facet_nodes(solid.spaces[FLUX], self.solid_side)
        self.constraints.append(Constraint(FLUX, np.setdiff1d(solid.seal.nodes, opened)))

        n = -fd.FacetNormal(solid.mesh)
        face = WettedFace(
            normal=n,
            area_normal=n,
            uptake=lambda fields: {name: fd.dot(fields[name], n) for name in ("displacement", FLUX)},
            velocity=lambda fields: {"displacement": fields["displacement"]},
            measure=self._measure(solid.mesh, fluid.mesh),
            own_measure=self._measure(solid.mesh),
        )
        self._jump = None if pressure_jump is None else self.datum("pressure_jump", pressure_jump)
        slip = self.datum("slip", slip, bounds=NON_NEGATIVE)
        permeability = self._on_interface(solid.pores.permeability)
        across = fd.dot(n, permeability * n) if permeability.ufl_shape else permeability
        self.add_mass_condition(face, across, self._jump)
        self.add_slip(face, self._on_interface(fluid.viscosity), slip, permeability)

    def _measure(self, *sides: fd.MeshGeometry) -> ufl.Measure:
        facets = tuple(fd.Measure("ds", side) for side in sides)
        return fd.Measure("dx", self.mesh, intersect_measures=facets)(degree=2 * max(self.solid.skeleton.degree, 2) + 1)

    def _on_interface(self, datum: Expr) -> Expr:
        """Firedrake evaluates a subdomain's own SpatialCoordinate wrongly in a parallel interface integral."""
        position = fd.SpatialCoordinate(self.mesh)
        return ufl.replace(datum, {fd.SpatialCoordinate(part.mesh): position for part in self.parts})

    def check_model(self, covered: Sequence[Where] = ()) -> list[str]:
        return self.fluid.check_model([self.fluid_side]) + self.weightless_pores(self.solid.pores)

    def own_blocks(self) -> InterfaceBlocks:
        facets = {"velocity": self.fluid_side, "displacement": self.solid_side, FLUX: self.solid_side}
        return InterfaceBlocks(MULTIPLIER, facets)

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        """Give the pores this pressure, and the fluid one that is higher by the jump."""
        pressure, jump = as_expression("initial_pressure", pressure), 0 if self._jump is None else self._jump
        self.solid.set_pressure(fields, pressure)
        fields[MULTIPLIER].interpolate(moved_to(self.mesh, "initial_pressure", pressure)[0] + jump)
        # The fluid's own pressure has no memory, so it is set only if the data reach into the fluid.
        if not ufl.algorithms.extract_coefficients(pressure):
            self.fluid.set_pressure(fields, pressure + jump if is_uniform(ufl.as_ufl(jump)) else pressure)


def _require_clear(mesh: fd.MeshGeometry, interface: int, places: list[Where], owner: str) -> None:
    shared = facets_of(mesh, interface)
    for where in places:
        if anywhere(mesh.comm, np.intersect1d(shared, facets_of(mesh, where)).size):
            raise ValueError(
                f"The {owner} has a condition on {where!r}, which includes part of the interface. "
                "The coupling sets the conditions there, so name only the outer boundaries."
            )
