"""A shell saturated with fluid. The pore pressure and the Darcy flux are resolved through the thickness."""

from collections.abc import Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ...geometry.groups import catalogue
from ...geometry.interpolation import uniform
from ...geometry.names import Where, facet_nodes, select
from ...geometry.orientation import junction_nodes
from ...internals import local_nodes
from ...parallel import anywhere
from ...warning_classes import ModelWarning, warn
from ..core.boundary_data import Projected, require_apart
from ..core.data import POSITIVE, Data, Expr, as_expression, largest, moved_to
from ..core.descriptions import PoreBlocks
from ..core.materials import Pores
from ..core.model import Constraint, Interpolant, Mode, Model, Output, as_list, require_degree
from ..core.pieces import on_each_piece
from ..core.terms import Blocks, Fields
from ..materials.section import by_layer, summed
from ..shells.finite.energy import ShellEnergy
from ..shells.finite.outputs import FiniteOutputs
from ..shells.shell import Shell
from .darcy import dang_stabilisation
from .drainage import DRAINAGE, Drainage, Drained, Flux, Leaky, Sealed, by_boundary
from .pore_layer import NORMAL_FLUX, PRESSURE, TANGENTIAL_FLUX, PoreLayer
from .pore_outputs import mean_over, pore_outputs, whole_profiles
from .selection import Selection
from .thickness_modes import INNER, OUTER, THINNEST_LAYER, ThicknessModes

FACES = {"inner": (INNER, -1), "outer": (OUTER, 1)}
"""Each face's mode of the normal flux, and the sign of its outward normal."""
COVER = 1e10
"""The resistance of a covered face, over that of the wall."""


class BiotShell(Model):
    """A poroelastic shell.

    Args:
        shell: A `NaghdiShell` or `KoiterShell` with the drained material.
        pores: The pore space and its fluid, or a list with those of each of the shell's layers.
        inner: `Sealed` (the default), `Drained`, `Leaky` or `Flux`, on the face z = −e/2. A face that a fluid wets
            takes only `Leaky`, which is then a membrane between the fluid and the pores.
        outer: The same on the face z = e/2.
        edges: One such condition for the whole boundary, or a dict of them by boundary. Other edges are sealed.
        thickness_degree: The degree m of the pressure in z, in each layer. With 0 it cannot bend a lone one.
            The default is 5, or 3 on the boundary of a volume, with further modes for what a tight wall drains.
        closure: "plane_stress", or Dang's "fixed_thickness".
        source: The volume of fluid injected per volume and time: one value, or a list of its Legendre modes.
        degree: The degree of the pressure along the surface. The default is the shell's degree less 2.

    Raises:
        ValueError: If a datum is out of its range, or two conditions share an edge.
    """

    def __init__(
        self,
        shell: Shell,
        pores: Pores | Sequence[Pores],
        inner: Drainage | None = None,
        outer: Drainage | None = None,
        thickness_degree: int | None = None,
        closure: str = "plane_stress",
        *,
        edges: Drainage | Mapping[Where, Drainage] | None = None,
        source: Data = None,
        degree: int | None = None,
    ) -> None:
        if not isinstance(shell, Shell):
            raise TypeError(
                f"BiotShell needs a shell and Pores, but got {type(shell).__name__} and {type(pores).__name__}."
            )
        degree = max(shell.element.degree - 2, 0) if degree is None else degree
        if has_layers := thickness_degree is None:
            thickness_degree = 5 if shell.surface.volume is None else 3
        require_degree("thickness_degree", thickness_degree, 0, 100)
        require_degree("degree", degree, 0)
        super().__init__(shell.mesh, shell)
        self.shell, self.surface, self.degree, section = shell, shell.surface, int(degree), shell.section
        self.inner, self.outer, self.modes = inner, outer, ThicknessModes(int(thickness_degree), has_layers)
        listed = zip(section.layers, by_layer("pores", pores, len(section.layers)), strict=True)
        self.layers = [PoreLayer(self, shell, layer, own, closure, self.modes) for layer, own in listed]
        self.pores: Any = [layer.pores for layer in self.layers] if section.is_layered else self.layers[0].pores
        self.settings |= {"closure": closure, "layer modes": has_layers}
        faces = {"inner": inner, "outer": outer}
        self._open_faces = [face for face, condition in faces.items() if not isinstance(condition, Sealed | None)]
        self.dx = fd.dx(domain=self.mesh, degree=max(shell.element.quadrature_degree, 2 * self.degree + 2))
        # Interpolation into this variant keeps the cell means, so a given flux or initial pressure keeps its total.
        self.scalar_element = fd.FiniteElement("DG", fd.triangle, self.degree, variant="integral")

        self._add_fields()
        self.source = None if source is None else self.datum("source", source, None)
        for layer in self.layers:
            self._add_layer(layer)
        self._given_pressures: dict[str, Expr] = {}
        self.resistance = summed([layer.resistance for layer in self.layers])
        """To a steady seepage, with that of any membranes."""
        self._face_constraints = {face: self._face(face, faces[face] or Sealed()) for face in ("inner", "outer")}
        self.constraints += self._face_constraints["outer"] + self._face_constraints["inner"]
        self._add_edges(by_boundary(edges, "edges"))
        self.outputs |= pore_outputs(self.layers, self.scalar_element)
        self._finite = None
        if isinstance(shell.energy, ShellEnergy):
            if closure != "plane_stress":
                raise ValueError(f"closure={closure!r} is for linear shells. A nonlinear one takes 'plane_stress'.")
            self.energy = shell.energy.saturated(self, PRESSURE, [layer.saturation for layer in self.layers])
            self._finite = FiniteOutputs(self.energy)
            self.outputs["deformed_thickness"] = self._finite.outputs()["deformed_thickness"]

    def check_model(self, covered: Sequence[Where] = ()) -> list[str]:
        rigid = [
            own.layer.label for own in self.layers if own.saturation is None and largest(own.pores.biot, self.mesh)
        ]
        return super().check_model() + [
            f"{label or 'The '}material is incompressible, so its pores neither swell it nor take up fluid as it "
            "strains. Give it the bulk_modulus of the drained skeleton, or the pores biot=0 if that is meant."
            for label in rigid
        ]

    def _add_fields(self) -> None:
        """The layers' modes follow one another. The normal flux's first are on the faces, and then between layers."""
        layers, count, along = self.layers, len(self.modes.pressure), 0
        planes = [INNER, *range(2, len(layers) + 1), OUTER]
        for i, layer in enumerate(layers):
            inside = len(planes) + i * (count - 1) + np.arange(count - 1)
            layer.components = {
                PRESSURE: i * count + np.arange(count),
                NORMAL_FLUX: np.r_[planes[i : i + 2], inside],
                TANGENTIAL_FLUX: along + np.arange(layer.count_along),
            }
            along += layer.count_along
        scalar, count = self.scalar_element, count * len(layers)
        self.add_field(PRESSURE, fd.VectorFunctionSpace(self.mesh, scalar, dim=count), multiplier=True)
        self.add_field(NORMAL_FLUX, fd.VectorFunctionSpace(self.mesh, scalar, dim=count + 1))
        # The flux is n × this field, which makes it Raviart–Thomas without Firedrake's once-only cell orientations.
        self.add_field(TANGENTIAL_FLUX, fd.VectorFunctionSpace(self.mesh, "N1curl", self.degree + 1, dim=along))

    def _add_layer(self, layer: PoreLayer) -> None:
        for field, components in layer.components.items() if len(self.layers) > 1 else ():
            self.reconstructions[name := layer.layer.prefix + field] = Selection(self, field, components)
            self.add_arguments(name, self.reconstructions[name].space)
        layer.add_terms(self, self.dx)
        name = layer.pressure
        if self.source is not None:
            self.loads[name] += -layer.product(layer.in_modes(self.source), self.test[name]) * self.dx
        # Users' own terms are in Legendre's modes, however many layer modes follow them.
        if self.modes.has_layers:
            self.trial[name], self.test[name] = map(layer.legendre_part, layer.arguments)
            self.solution[name], self.rate[name] = map(layer.legendre_part, self.iterates[name])

    def layer_at(self, face: str) -> PoreLayer:
        return self.layers[0 if face == "inner" else -1]

    def membrane_force(self, fields: Fields) -> Expr:
        pushes = [layer.thickness * layer.mean_pressure(fields) * layer.closure.coupling for layer in self.layers]
        return self.shell.membrane_force(fields) - summed(pushes)

    def _face(self, face: str, condition: Drainage) -> list[Constraint]:
        as_list([condition], DRAINAGE, f"The {face} face")
        mode, outward = FACES[face]
        space, q, v = self.spaces[NORMAL_FLUX], self.trial[NORMAL_FLUX][mode], self.test[NORMAL_FLUX][mode]
        if isinstance(condition, Drained | Leaky):
            pressure = self.datum(f"The pressure on the {face} face", condition.pressure)
            self.loads[NORMAL_FLUX] += -outward * pressure * v * self.dx
            self._given_pressures[face] = pressure
            if isinstance(condition, Leaky):
                conductance = self.datum("conductance", condition.conductance, bounds=POSITIVE)
                self.damping[NORMAL_FLUX, NORMAL_FLUX] += q * v / conductance * self.dx
                self.resistance += 1 / conductance
            return []
        direction, value = np.eye(space.block_size)[[mode]], None
        if isinstance(condition, Flux):
            flux = self.datum(f"The flux through the {face} face", condition.outward)
            value = Interpolant(flux * fd.Constant(outward * direction[0]), space)
        return [Constraint(NORMAL_FLUX, np.arange(local_nodes(space)), direction, value)]

    def add_cover(self, model: Model, is_covered: Expr, side: Expr) -> None:
        """Give a model the term that shuts the open face on one side, −1 or 1, where it is covered."""
        for mode, outward in (FACES[face] for face in self._open_faces):
            resistance = COVER * self.resistance * is_covered * (1 + outward * side) / 2
            work = resistance * self.trial[NORMAL_FLUX][mode] * self.test[NORMAL_FLUX][mode]
            model.damping[NORMAL_FLUX, NORMAL_FLUX] += work * self.dx

    def edge_flux(self, flux: Expr) -> Expr:
        """The modes of a tangential flux's outward part on an edge, times the thickness."""
        return flux * fd.cross(fd.FacetNormal(self.mesh), self.surface.normal)

    def _add_edges(self, open_edges: dict[Where, Drainage]) -> None:
        require_apart(self.mesh, list(open_edges), "Give each edge one condition on the pore fluid.")
        self.open_edges = [where for where, condition in open_edges.items() if not isinstance(condition, Sealed)]
        space = self.spaces[TANGENTIAL_FLUX]
        sealed = np.union1d(junction_nodes(space), self.surface.boundary_nodes(space))
        for where, condition in open_edges.items():
            ds, nodes = self.shell.boundary_measure(where), facet_nodes(space, where)
            sealed = np.setdiff1d(sealed, nodes)
            q, v = self.edge_flux(self.trial[TANGENTIAL_FLUX]), self.edge_flux(self.test[TANGENTIAL_FLUX])
            means = [v[int(layer.components[TANGENTIAL_FLUX][0])] for layer in self.layers]
            if isinstance(condition, Drained | Leaky):
                pressure = self.datum(f"The pressure on {where!r}", condition.pressure)
                self.loads[TANGENTIAL_FLUX] += -pressure * summed(means) * ds
            if isinstance(condition, Leaky):
                conductance = self.datum("conductance", condition.conductance, bounds=POSITIVE)
                for layer in self.layers:
                    q, v = self.edge_flux(self.trial[layer.along]), self.edge_flux(self.test[layer.along])
                    work = fd.dot(layer.tangential_mass * q, v) / (layer.thickness * conductance)
                    self.damping[layer.along, layer.along] += work * ds
            if isinstance(condition, Flux):
                flux = self.datum(f"The flux through {where!r}", condition.outward)
                value = Projected(fd.dot(q, v) * ds, flux * self.shell.section.integral(0, means) * ds, nodes)
                self.constraints.append(Constraint(TANGENTIAL_FLUX, nodes, None, value))
        self.constraints.append(Constraint(TANGENTIAL_FLUX, sealed))

    def outputs_after(self, step: float) -> list[tuple[str, Output]]:
        """Those that take the place of some in `outputs` when the time step has this length."""
        return whole_profiles(self.layers, self.scalar_element, step)

    def drained_shares(self, time: float) -> list[float]:
        """Those of the layers' thicknesses, in some time."""
        return [layer.drained_share(time) for layer in self.layers]

    def check_step(self, step: float) -> list[str]:
        if not self._open_faces and len(self.layers) == 1:
            return []
        shares, thinnest = self.drained_shares(step), self.modes.thinnest_layer
        if (share := min(shares)) >= thinnest:
            return []
        advice = f"Take steps of {step * (thinnest / share) ** 2:.2g} or more"
        if not self.modes.has_layers:
            advice += f", or leave thickness_degree at its default, which resolves {THINNEST_LAYER:.2g}"
        owner = self.layers[shares.index(share)].layer.label or "the wall's "
        return [
            f"A step of {step:.3g} drains a layer of {share:.2g} of {owner}thickness, but the modes through the "
            f"thickness resolve only {thinnest:.2g}. After a quick change of load, the seepage and the pore pressure "
            f"near the faces are wrong until the layer has grown to that. {advice}."
        ]

    def own_blocks(self) -> PoreBlocks:
        layers = self.layers

        def swelling() -> Blocks:
            return Blocks({(layer.pressure, layer.pressure): -layer.swelling_work() * self.dx for layer in layers})

        capacity = reduce(fd.min_value, [layer.closure.capacity for layer in layers])
        storage = reduce(fd.max_value, [layer.closure.swelling_storage for layer in layers])
        drag = mean_over(layers, lambda layer: dang_stabilisation(layer.pores))
        fields = (PRESSURE, NORMAL_FLUX), (TANGENTIAL_FLUX,)
        return PoreBlocks(self.mesh, PRESSURE, None, capacity, storage, swelling, drag, self.shell.mass, *fields)

    def constant_pressures(self) -> list[Mode]:
        level = uniform(np.tile(np.eye(len(self.modes.pressure))[0], len(self.layers)), self.spaces[PRESSURE])
        return on_each_piece([{PRESSURE: level.dat.data_ro}], self.spaces, by_sheet=True)

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        pressure = moved_to(self.mesh, "initial_pressure", as_expression("initial_pressure", pressure, None))[0]
        places = np.eye(self.spaces[PRESSURE].block_size)
        parts = [
            fd.dot(layer.in_modes(pressure), fd.Constant(places[layer.components[PRESSURE]])) for layer in self.layers
        ]
        fields[PRESSURE].interpolate(summed(parts))

    def seepage(self, fields: Fields, where: Where) -> ufl.Form:
        if isinstance(where, str) and where in FACES and not self._means_edge(where):
            mode, outward = FACES[where]
            return outward * fields[NORMAL_FLUX][mode] * self.dx
        outflows = [self.edge_flux(fields[layer.along])[0] for layer in self.layers]
        return summed(outflows) * self.shell.boundary_measure(where)

    def open_face(self, face: str) -> list[Constraint]:
        """For a coupling that lets fluid through it. Returns the constraints to release."""
        condition = getattr(self, face)
        is_membrane = isinstance(condition, Leaky) and isinstance(condition.pressure, Real) and condition.pressure == 0
        if condition is not None and not is_membrane:
            raise ValueError(
                f"The wall's {face} face meets the fluid, so it cannot take a condition of its own, other than a "
                "membrane: Leaky(conductance), with no pressure."
            )
        self.settings |= {f"{face} membrane": True} if is_membrane else {}
        self._open_faces += [face] * (face not in self._open_faces)
        return self._face_constraints[face]

    def pressure_on(self, face: str, fields: Fields) -> Expr:
        """On a face that no fluid wets, outside any membrane."""
        if face in self._given_pressures:
            return self._given_pressures[face]
        return self.layer_at(face).face_pressure(FACES[face][1])(fields)

    def loads_in_results(self) -> list[Expr]:
        return [*self._given_pressures.values()]

    def transmembrane_pressure(self, fields: Fields) -> Expr:
        return self.pressure_on("inner", fields) - self.pressure_on("outer", fields)

    def _means_edge(self, name: str) -> bool:
        """An edge may have a face's name. Fluid can pass only one of the two, or else the user must say which."""
        if name not in catalogue(self.mesh, 1).names:
            return False
        edge = select(self.mesh, 1, name)
        if not any(anywhere(self.comm, (edge & select(self.mesh, 1, where)).any()) for where in self.open_edges):
            return False
        if name in self._open_faces:
            warn(
                f"{name!r} is both a face of the shell and an edge of its mesh, and both are open. This is the "
                f"seepage through the face. For the edge, pass the list [{name!r}].",
                ModelWarning,
            )
        return name not in self._open_faces

    def fluid_content(self, fields: Fields) -> ufl.Form:
        strained = [] if self._finite is None else [self._finite.field("uptake", fields=fields)]
        return summed([layer.content(fields) for layer in self.layers] + strained) * self.dx
