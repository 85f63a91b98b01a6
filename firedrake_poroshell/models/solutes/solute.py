"""A dissolved species, in the free fluids and through the wall."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np

from ...geometry.names import Where
from ..core.data import FINITE, NON_NEGATIVE, POSITIVE, Bounds, Data, Expr, checked, largest
from ..core.descriptions import OUTER
from ..core.fluid_places import fluid_places
from ..core.materials import FRACTION
from ..core.model import Extension, Model, Output, as_list, require_degree
from ..core.terms import Fields
from ..materials.section import by_layer, is_list
from ..porous.drainage import Flux
from .conditions import CONDITIONS, Cake, Concentration, Condition, Filtrate, Impermeable, Skin
from .in_fluid import InFluid
from .in_wall import FACE_DEPTHS, InWall, WallData
from .medium import Medium
from .on_face import OnFace
from .osmosis import Osmosis

DEFAULT_NAME = "concentration"
ON_WALLS = ("wall_shear_stress", "tawss", "osi", "rrt")
POROSITY = Bounds("above 0 and at most 1", lambda value: (value > 0) & (value <= 1))
WALL_BOUNDS = {
    "wall_diffusivity": NON_NEGATIVE,
    "reflection": FRACTION,
    "porosity": POROSITY,
    "uptake": NON_NEGATIVE,
    "wall source": FINITE,
    "wall initial": FINITE,
    "partition": POSITIVE,
}
"""In the order of `WallData`."""
CAKE_BOUNDS = {"resistance": NON_NEGATIVE, "capture": FRACTION, "erosion": NON_NEGATIVE}
LEAST_DIFFUSION = 1e-12
"""The wall has this share of the fluid's diffusivity at least, so that a still pore has a concentration too."""


class Solute(Extension):
    """A species that a flow carries, and that diffuses.

    Its fields are `name` in the fluid, "outer_" + name in a second one, and "wall_" + name for the mean through the
    wall. `diffusivity`, `source` and `initial` may be dicts by region: "inner", "outer" and, but for the first, "wall".
    Each datum of the wall may be a list, with an entry for each of the shell's layers.

    Args:
        flow: A fluid, a `FluidShell` or a `BiotShell`; or a `State` of one, which then stays frozen; or another
            `Solute`, to add a species.
        diffusivity: In the free fluids, an area per time.
        wall_diffusivity: In the wall, per its whole area. The default is 0, or in a lone shell `diffusivity`.
        reflection: The share σ of the solute that the seepage leaves behind.
        bcs: `Concentration`, `Impermeable`, `Filtrate`, `Skin` and `Cake`. A free face has concentration 0 by default,
            and any other boundary no diffusive flux.
        uptake: The wall consumes this times the concentration, per volume and time.
        source: The amount made per volume and time. One value serves the free fluids, or else a lone shell.
        initial: The concentration from which a run in time starts.
        porosity: The share of the wall's volume that is open to the solute.
        partition: The wall's concentration over that of a free fluid in equilibrium with it. The `initial` values and
            the `bcs` are those of such a fluid.
        osmosis: RT, for an osmotic pressure π = RT c that acts on the seepage; or π as a function of c.
        name: The name of its field.
        wall_layers: The number of intervals through each layer.

    Raises:
        ValueError: If a datum is out of its range, or a condition or osmosis does not suit the flow.
    """

    bcs: list[Condition]
    wall: InWall | None
    osmosis: Osmosis | None
    cakes: list[OnFace]
    flux_fields: dict[str, str]
    has_source: bool
    _idle: list[str]

    def __init__(
        self,
        flow: Any,
        diffusivity: Data | Mapping[str, Data] = None,
        wall_diffusivity: Data = None,
        reflection: Data = 0.0,
        bcs: Sequence[object] = (),
        *,
        uptake: Data = 0.0,
        source: Data | Mapping[str, Data] = None,
        initial: Data | Mapping[str, Data] = 0.0,
        porosity: Data = 1.0,
        partition: Data = 1.0,
        osmosis: Data | Callable[[np.ndarray], np.ndarray] = None,
        name: str = DEFAULT_NAME,
        wall_layers: int = 16,
    ) -> None:
        self.medium: Medium = flow.medium if isinstance(flow, Solute) else Medium(flow)
        medium, parts = self.medium, [flow] if isinstance(flow, Model) else []
        super().__init__(medium.flow, *parts)
        self.flow, self.name, self.frozen_flow = flow, name, medium.frozen
        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(f"name must be a word such as 'urea', but is {name!r}.")
        require_degree("wall_layers", wall_layers, 2, 1000)
        if diffusivity is None and (medium.currents or wall_diffusivity is None):
            raise TypeError("A Solute needs a diffusivity.")
        listed = as_list(bcs, CONDITIONS, "Solute")
        self.bcs = [condition for condition in listed if not isinstance(condition, Skin | Cake)]
        skins, cakes = (_by_face(listed, kind) for kind in (Skin, Cake))
        is_dry = medium.pores is None and (wall_diffusivity is None or _is_zero(wall_diffusivity))
        has_wall = medium.shell is not None and not is_dry
        sides = [current.side for current in medium.currents.values()]
        regions = sides + ["wall"] * has_wall
        diffusivities = _by_region("diffusivity", diffusivity, sides or regions)
        sources = _by_region("source", source, regions, sides or regions)
        initials = _by_region("initial", initial, regions)
        self.has_source = any(not _is_zero(value) for value in sources.values())
        faces, boundaries = self._sorted_conditions(has_wall)

        self.fluids: dict[str, InFluid] = {}
        for prefix, current in medium.currents.items():
            side, mesh, field = current.side, current.mesh, prefix + name
            if side not in diffusivities:
                raise ValueError(f"diffusivity has no value for the {side} fluid.")
            self._add_carried(field, current.space)
            if current.room is not None and current.room not in self.spaces:
                self._add_carried(current.room, current.space)
            self.rely_on_shape(mesh)
            spread = self._datum(f"{prefix}diffusivity", diffusivities[side], mesh, POSITIVE)
            made = self._datum(f"{prefix}source", sources[side], mesh) if side in sources else None
            start = self._datum(f"{prefix}initial", initials.get(side, 0.0), mesh)
            self.fluids[prefix] = InFluid(self, field, current, boundaries.get(prefix, []), spread, made, start)

        given = {"wall_diffusivity": wall_diffusivity, "reflection": reflection, "porosity": porosity, "uptake": uptake}
        given["partition"] = partition
        self.wall, self._idle = None, []
        if has_wall:
            given |= {"wall source": sources.get("wall", 0.0), "wall initial": initials.get("wall", 0.0)}
            data, least = self._wall_data(given, diffusivities)
            membranes, edges = self._skins(skins, least), boundaries.get("wall", [])
            self.wall = InWall(self, f"wall_{name}_profile", medium, int(wall_layers), faces, membranes, edges, data)
            self._add_wall(self.wall)
        elif skins:
            raise ValueError(
                "A Skin lies on a wall that the solute enters: a BiotShell, or one with a wall_diffusivity."
            )
        else:
            self._note_idle(given)
        self.flux_fields = {} if medium.shell is None else {"inner": f"{name}_flux", "outer": f"outer_{name}_flux"}
        for field in self.flux_fields.values():
            self._add_carried(field, medium.wall_space)
        self.cakes = [self._cake(cake) for cake in cakes.values()]
        self.osmosis = None if osmosis is None else self._osmosis(osmosis)
        self.settings |= {f"{face} skin for {name}": True for face in skins}
        self.settings[f"osmosis of {name}"] = osmosis is not None

    def _label(self, datum: str) -> str:
        return datum if self.name == DEFAULT_NAME else f"{self.name}'s {datum}"

    def _datum(self, label: str, value: Data, mesh: fd.MeshGeometry, bounds: Bounds = FINITE) -> Expr:
        return self.datum(self._label(label), value, bounds=bounds, mesh=mesh)

    def _add_carried(self, field: str, space: fd.FunctionSpace) -> None:
        flow = self.medium.flow
        if any(field in taken for taken in (self.spaces, self.outputs, flow.spaces, flow.outputs, ON_WALLS)):
            raise ValueError(f"There is a field {field!r} already. Give each species its own name=.")
        self.add_field(field, space)
        self.carried.append(field)

    def _sorted_conditions(self, has_wall: bool) -> tuple[dict[str, Condition], dict[str, list]]:
        """Those on each free face; and those on the boundary of each fluid, by its prefix, or of a lone "wall"."""
        medium, faces = self.medium, {}
        boundaries: dict[str, list[Concentration | Impermeable]] = {}
        for condition in self.bcs:
            if isinstance(where := condition.where, str) and where in medium.free_faces:
                if where in faces:
                    raise ValueError(f"The {where} face has two conditions on the solute. Give it one.")
                if not has_wall and isinstance(condition, Concentration | Filtrate):
                    raise ValueError(f"Nothing reaches a dry shell's {where} face. Give it a wall_diffusivity.")
                faces[where] = condition
            elif isinstance(condition, Filtrate):
                free = " and ".join(map(repr, medium.free_faces)) or "none"
                raise ValueError(f"Filtrate is for a shell's face that no fluid wets (here {free}), not for {where!r}.")
            else:
                places = fluid_places(medium.flow.tractions, where) if medium.currents else {"wall": where}
                for prefix, place in places.items():
                    boundaries.setdefault(prefix, []).append(replace(condition, where=place))
        return faces, boundaries

    def _wall_data(self, given: dict[str, Data], diffusivities: dict[str, Data]) -> tuple[list[WallData], float]:
        """Those of each layer, and the least diffusivity."""
        assert self.medium.shell is not None
        layers, diffusivity = self.medium.shell.section.layers, given["wall_diffusivity"]

        def data(name: str, values: Data, bounds: Bounds) -> list[Expr]:
            pairs = zip(layers, by_layer(self._label(name), values, len(layers)), strict=True)
            return [self._datum(layer.label + name, value, self.mesh, bounds) for layer, value in pairs]

        if self.fluids:
            free, default = largest(self.fluids[""].diffusivity, self.medium.currents[""].mesh), 0.0
        else:
            name, default = (
                ("diffusivity", diffusivities["wall"]) if diffusivities else ("wall_diffusivity", diffusivity)
            )
            free = max(largest(value, self.mesh) for value in data(name, default, POSITIVE))
        given, least = (
            given | {"wall_diffusivity": default if diffusivity is None else diffusivity},
            LEAST_DIFFUSION * free,
        )
        columns = [data(name, given[name], bounds) for name, bounds in WALL_BOUNDS.items()]
        return [WallData(first + fd.Constant(least), *rest) for first, *rest in zip(*columns, strict=True)], least

    def _skins(self, skins: dict[str, Skin], least_diffusivity: float) -> dict[str, Skin]:
        """By their faces, with their data on the wall's mesh."""
        assert self.medium.shell is not None
        found, least = {}, fd.Constant(least_diffusivity) / self.medium.shell.thickness
        for face, skin in skins.items():
            permeance = self._datum(f"{face} skin's permeance", skin.permeance, self.mesh, NON_NEGATIVE)
            reflection = self._datum(f"{face} skin's reflection", skin.reflection, self.mesh, FRACTION)
            found[face] = Skin(face, permeance + least, reflection)
        return found

    def _cake(self, cake: Cake) -> OnFace:
        wall, face = self.wall, cake.where
        if wall is None or self.medium.pores is None or self.frozen_flow is not None:
            raise ValueError(
                "A Cake slows the seepage of a BiotShell, so it needs a flow that has one and is not frozen."
            )
        if isinstance(wall.faces.get(face), Impermeable | Filtrate):
            raise ValueError(f"Nothing brings solute to the Cake on the {face} face. Give that a Concentration.")
        if face in self.medium.free_faces and not _is_zero(cake.erosion):
            raise ValueError(f"No fluid wets the {face} face, so no shear erodes its Cake.")
        data = [self._datum(f"{face} cake's {n}", getattr(cake, n), self.mesh, b) for n, b in CAKE_BOUNDS.items()]
        name = OUTER * (face == "outer") + ("cake" if self.name == DEFAULT_NAME else f"{self.name}_cake")
        self._add_carried(name, self.medium.wall_space)
        return OnFace(self, name, wall, Cake(face, *data))

    def unseen_pressures(self, fields: Fields) -> list[Expr]:
        return [drop for cake in self.cakes for drop in cake.unseen_pressures(fields)]

    def _add_wall(self, wall: InWall) -> None:
        self._add_carried(wall.name, wall.space)
        self.rely_on_shape(self.mesh)
        layers = wall.shell.section.layers
        for i, layer in enumerate(layers):
            self.outputs[layer.prefix + f"wall_{self.name}"] = Output(self.mesh, 1, partial(wall.mean, [i]))
        mean = Output(self.mesh, 1, partial(wall.mean, range(len(layers))))
        self.outputs |= dict.fromkeys([f"wall_{self.name}", *[self.name] * (not self.fluids)], mean)

    def _note_idle(self, given: dict[str, Data]) -> None:
        for label, bounds in {"wall_diffusivity": NON_NEGATIVE, "reflection": FRACTION, "uptake": NON_NEGATIVE}.items():
            if given[label] is not None and not _is_zero(given[label]):
                for value in given[label] if is_list(given[label]) else [given[label]]:
                    checked(label, value, bounds)
                self._idle.append(label)

    def _osmosis(self, law: Data) -> Osmosis:
        if self.medium.pores is None or self.wall is None:
            raise ValueError("Osmosis acts on the seepage through a BiotShell, and this flow has none.")
        if self.frozen_flow is not None:
            raise ValueError("Osmosis cannot act on a frozen flow. Give the Solute the flow's model, not its state.")
        if any(isinstance(getattr(self.medium.pores, face), Flux) for face in self.wall.skins):
            raise ValueError("Osmosis across a Skin needs the pressure outside it. Make that face Leaky, not Flux.")
        return Osmosis(self, self.wall, law, self._label("osmosis"))

    def check_model(self, covered: Sequence[Where] = ()) -> list[str]:
        idle = (
            f"The solute enters no wall, so these do nothing: {', '.join(self._idle)}. It enters a BiotShell, or a dry "
            "shell with a wall_diffusivity. To hold it back at a boundary of the fluid, make that Impermeable."
        )
        barren = [
            f"The Cake on the {cake.face} face cannot grow, since that face holds nothing back. Give it a reflection."
            for cake in self.cakes
            if largest(cake.reflection, self.mesh) == 0
        ]
        return super().check_model(covered) + [idle] * bool(self._idle) + barren

    def set_start(self, fields: Mapping[str, fd.Function]) -> None:
        for fluid in self.fluids.values():
            fields[fluid.name].interpolate(fluid.initial)
        if (wall := self.wall) is not None:
            fields[wall.name].interpolate(wall.initial)


def _by_face(conditions: list[Any], kind: type) -> dict[str, Any]:
    found = {}
    for condition in (c for c in conditions if isinstance(c, kind)):
        if not isinstance(face := vars(condition)["where"], str) or face not in FACE_DEPTHS or face in found:
            raise ValueError(
                f"A wall takes one {kind.__name__} on 'inner' and one on 'outer', not one more on {face!r}."
            )
        found[face] = condition
    return found


def _is_zero(value: Data) -> bool:
    return all(map(_is_zero, value)) if is_list(value) else isinstance(value, Real) and value == 0


def _by_region(name: str, value: Any, regions: list[str], usual: list[str] | None = None) -> dict[str, Data]:
    """A dict as it is, or one value for each of the `usual` regions, which are all of them by default."""
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(regions if usual is None else usual, value)
    if unknown := [region for region in value if region not in regions]:
        raise ValueError(f"{name} names the region {unknown[0]!r}, but it is for {', '.join(map(repr, regions))}.")
    return dict(value)
