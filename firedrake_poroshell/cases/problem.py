"""From a case to a model."""

from copy import copy
from typing import Any

import firedrake as fd
import numpy as np

from ..geometry.midsurface import Midsurface
from ..geometry.names import found_in
from ..meshing.faces import area_of
from ..models.contact.obstacles import Plane, Sphere
from ..models.core.flow_conditions import Coronary, FlowRate, NoSlip, Pressure, Resistance, Windkessel
from ..models.core.materials import Elastic, Pores
from ..models.core.supports import Clamped, Foundation, SimplySupported, Symmetry
from ..models.coupled.fluid_shell import FluidShell
from ..models.fluids.navier_stokes import NavierStokes
from ..models.fluids.stokes import Stokes
from ..models.fluids.viscosity import CarreauYasuda
from ..models.materials.arterial import HolzapfelGasserOgden
from ..models.materials.mooney_rivlin import MooneyRivlin
from ..models.materials.neo_hookean import NeoHookean
from ..models.materials.orthotropic import Orthotropic
from ..models.materials.section import by_layer
from ..models.porous.biot_shell import BiotShell
from ..models.porous.drainage import Drained, Leaky
from ..models.shells.shell import KoiterShell, NaghdiShell
from ..models.solutes.conditions import Cake, Concentration, Filtrate, Impermeable, Skin
from ..models.solutes.solute import Solute
from ..studies.lumped_vessel import LumpedVessel
from ..studies.tuning import PROXIMAL_SHARE
from ..warning_classes import ModelWarning, warn
from .data import Data
from .domain import Domain, domain_of
from .format import schema
from .format.tables import Fault, at, listed
from .format.units import Quantity

GAS_CONSTANT = Quantity(8.31446261815324, "J/(mol K)")
FASTEST = Quantity(10, "m/s")


class Problem:
    """A case on its mesh, and on the `domain` that was made from that, if there is one already.

    Attributes:
        model, obstacles: What the solvers take.
        tuned: The R_p, C and R_d of each outlet, if they are tuned.
    """

    def __init__(self, case: schema.Description, mesh: fd.MeshGeometry, domain: Domain | None = None) -> None:
        self.case, self.domain = case, domain or domain_of(case, mesh)
        self.data = Data(case, self.domain.surface)
        self.units = self.data.units
        self.obstacles = [self._obstacle(obstacle) for obstacle in case.obstacles]
        self.build(self.circuits(0.0))

    def circuits(self, compliance: float) -> list[list[float]]:
        """Windkessels that meet the tuning if the vessel resists nothing, and its wall has this compliance."""
        if not ((fluid := self.case.fluid) and fluid.tuning and self.data.period):
            return []
        inflow: Any = sum(self.data.samples(inlet.flow) for inlet in fluid.inlets)
        if not inflow.mean() > 0:
            raise Fault(("fluid", "tuning"), "This needs an inflow with a positive mean.")
        shares = np.array([outlet.share for outlet in fluid.outlets])
        vessel = LumpedVessel(inflow, self.data.period, compliance, shares / shares.sum(), PROXIMAL_SHARE)
        circuits, _ = vessel.fit(*self.data([fluid.tuning.systolic, fluid.tuning.diastolic]))
        return list(np.transpose(circuits).tolist())

    def build(self, tuned: list[list[float]]) -> None:
        self.tuned = tuned
        self.model: Any = self._flow()
        for number, solute in enumerate(self.case.solutes):
            with at("solutes", number):
                self.model = self._solute(solute)

    def _flow(self) -> Any:
        fluids, wall = {}, self.case.wall
        for name, fluid in self.case.fluids().items():
            with at(name):
                fluids[name] = self._fluid(self.domain.fluids[name], fluid)
        if wall is None or self.domain.surface is None:
            return fluids["fluid"]
        with at("wall"):
            shell = self._wall(self.domain.surface, wall)
            if not fluids:
                return shell
            return FluidShell(fluids["fluid"], shell, wall.slip, fluids.get("outer_fluid"), moving=wall.moving)

    def mean_flow(self) -> Any:
        """The inner fluid under the means of its data, with a rigid wall."""
        assert self.case.fluid is not None and self.case.wall is not None and self.case.wall.face is not None
        steady = copy(self)
        steady.data = self.data.means(self.case)
        return steady._fluid(self.domain.fluids["fluid"], self.case.fluid, NoSlip(self.case.wall.face))

    def _fluid(self, mesh: fd.MeshGeometry, fluid: schema.Fluid, *others: Any) -> Any:
        data, law, bcs = self.data, fluid.viscosity, [*others]
        for number, inlet in enumerate(fluid.inlets):
            with at("inlets", number):
                bcs.append(self._inlet(mesh, inlet, len(fluid.inlets) == 1))
        bcs += [self._outlet(number, outlet) for number, outlet in enumerate(fluid.outlets)]
        bcs += [Symmetry(mirror.face, tuple(mirror.normal)) for mirror in fluid.mirrors]
        if fluid.rigid is not None:
            bcs.append(NoSlip(fluid.rigid))
        if isinstance(law, schema.CarreauYasuda):
            thick, thin, time = data([law.zero_shear, law.infinite_shear, law.relaxation_time])
            viscosity = CarreauYasuda(thick, thin, time, law.power_index, law.transition)
        else:
            viscosity = data(law)
        if fluid.density is None:
            return Stokes(mesh, viscosity, bcs)
        return NavierStokes(mesh, viscosity, bcs, density=data(fluid.density), backflow=fluid.backflow)

    def _inlet(self, mesh: fd.MeshGeometry, inlet: schema.Inlet, is_alone: bool) -> Any:
        if inlet.flow is None:
            return Pressure(inlet.face, self.data(inlet.pressure), developed=inlet.developed)
        speeds = self.data.samples(inlet.flow) / area_of(mesh, inlet.face)
        if is_alone and isinstance(inlet.flow, schema.Waveform) and speeds.mean() < -1e-3 * abs(speeds).max():
            raise Fault(("flow",), "Its mean is negative, so this is no inlet. SimVascular's tables need scale = -1.")
        if abs(speeds).max() > self.units(FASTEST):
            speed = self.units.written(abs(speeds).max(), "m/s")
            message = (
                f"The flow through {inlet.face!r} reaches a mean speed of {speed}. Check its units and the mesh's."
            )
            warn(message, ModelWarning)
        return FlowRate(inlet.face, self.data.ramped(self.data(inlet.flow)), inlet.profile, direction=inlet.direction)

    def _outlet(self, number: int, outlet: schema.Outlet) -> Any:
        data, face, developed = self.data, outlet.face, outlet.developed
        far = data(outlet.distal_pressure, 0)
        if outlet.pressure:
            return Pressure(face, data(outlet.pressure), developed=developed)
        if outlet.resistance:
            return Resistance(face, data(outlet.resistance), distal_pressure=far, developed=developed)
        if circuit := outlet.windkessel:
            values, start = (
                data([circuit.proximal, circuit.capacitance, circuit.distal]),
                data(circuit.initial_pressure),
            )
            return Windkessel(face, *values, distal_pressure=far, initial_pressure=start, developed=developed)
        if heart := outlet.coronary:
            values = data([heart.arterial, heart.arterial_capacitance, heart.micro, heart.myocardial_capacitance])
            values, squeeze = (*values, data(heart.venous)), data(heart.myocardial_pressure, 0)
            return Coronary(face, *values, myocardial_pressure=squeeze, distal_pressure=far, developed=developed)
        return Windkessel(face, *self.tuned[number], developed=developed)

    def _wall(self, surface: Midsurface, wall: schema.Wall) -> Any:
        data, bcs, count = self.data, list[Any](), len(listed(wall.thickness))
        for support in wall.supports:
            held = Clamped if support.kind == "clamped" else SimplySupported
            bcs.append(Symmetry(support.edge, tuple(support.normal)) if support.normal else held(support.edge))
        if tissue := wall.tissue:
            springs, dashpots = data([tissue.stiffness, tissue.damping])
            bcs.append(Foundation(stiffness=springs, damping=dashpots, normal_only=tissue.normal_only))
        shell = (NaghdiShell if wall.theory == "naghdi" else KoiterShell)(
            surface,
            data(wall.thickness),
            [self._material(material) for material in by_layer("material", wall.material, count)],
            load=data(wall.load),
            pressure=data(wall.pressure),
            bcs=bcs,
            degree=wall.degree,
            prestress=data(wall.prestress),
            nonlinear=wall.nonlinear,
        )
        if not (pores := wall.pores):
            return shell
        faces = (pores.inner_pressure, pores.inner_conductance), (pores.outer_pressure, pores.outer_conductance)
        inner, outer = (Leaky(data(c), data(p, 0)) if c else Drained(data(p)) if p else None for p, c in faces)
        values = pores.biot, *data([pores.storage, pores.permeability, pores.viscosity])
        layers = zip(*(by_layer("pores", value, count) for value in values), strict=True)
        return BiotShell(shell, [Pores(*layer) for layer in layers], inner, outer)

    def _material(self, material: schema.Material) -> Any:
        young, across, shear = self.data([material.young, material.young_across, material.shear_modulus])
        both = {"bulk_modulus": self.data(material.bulk_modulus), "density": self.data(material.density)}
        if material.model == "neo_hookean":
            return NeoHookean(shear, **both)
        if material.model == "mooney_rivlin":
            return MooneyRivlin(self.data(material.c1), self.data(material.c2), **both)
        if material.model == "holzapfel_gasser_ogden":
            fibres = self.data(material.k1), material.k2, material.fibre_angle, material.dispersion or 0
            return HolzapfelGasserOgden(shear, *fibres, axis=material.axis, **both)
        if material.direction is None:
            return Elastic(young, material.poisson, density=self.data(material.density))
        return Orthotropic(
            (young, across), material.poisson, shear, material.direction, density=self.data(material.density)
        )

    def _solute(self, solute: schema.Solute) -> Any:
        data, diffusivity = self.data, self.data(solute.diffusivity)
        for number, feed in enumerate(solute.feeds):
            if self.domain.fluids and feed.face not in ("inner", "outer"):
                with at("feeds", number, "face"):
                    found_in(list(self.domain.fluids.values()), feed.face)
        bcs: list[Any] = [Concentration(feed.face, data(feed.concentration)) for feed in solute.feeds]
        bcs += [Impermeable(solute.impermeable)] if solute.impermeable is not None else []
        bcs += [Filtrate()] if solute.filtrate else []
        bcs += [Skin(skin.face, data(skin.permeance), skin.reflection) for skin in solute.skins]
        bcs += [Cake(c.face, data(c.resistance), c.capture, data(c.erosion, 0)) for c in solute.cakes]
        if solute.outer_diffusivity:
            diffusivity = {"inner": diffusivity, "outer": data(solute.outer_diffusivity)}
        return Solute(
            self.model,
            diffusivity,
            data(solute.wall_diffusivity),
            solute.reflection,
            bcs,
            uptake=data(solute.uptake, 0),
            initial=data(solute.initial, 0),
            porosity=solute.porosity,
            partition=solute.partition,
            osmosis=data(GAS_CONSTANT) * data(solute.osmosis_at) if solute.osmosis_at else None,
            name=solute.name,
        )

    def _obstacle(self, obstacle: schema.Obstacle) -> Any:
        point = self.data(obstacle.point)
        if obstacle.velocity:
            point = fd.Constant(point) + self.data.time * fd.Constant(self.data(obstacle.velocity))
        if obstacle.normal:
            return Plane(point, tuple(obstacle.normal), seals=obstacle.seals)
        return Sphere(point, self.data(obstacle.radius), hollow=obstacle.shape != "sphere", seals=obstacle.seals)
