"""A dissolved species, in the free fluids and through the wall."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np

from ...geometry.names import Where
from ..core.data import FINITE, NON_NEGATIVE, POSITIVE, Bounds, Data, Expr, checked, largest
from ..core.fluid_places import fluid_places
from ..core.model import Extension, Model, Output, as_list, require_degree
from .conditions import CONDITIONS, Concentration, Condition, Filtrate, Impermeable
from .depths import Depths
from .in_fluid import InFluid
from .in_wall import InWall, WallData
from .medium import Medium
from .osmosis import Osmosis

DEFAULT_NAME = "concentration"
ON_WALLS = ("wall_shear_stress", "tawss", "osi", "rrt")
SHARE = Bounds("between 0 and 1", lambda value: (value >= 0) & (value <= 1))
POROSITY = Bounds("above 0 and at most 1", lambda value: (value > 0) & (value <= 1))
LEAST_DIFFUSION = 1e-12
"""The wall has this share of the fluid's diffusivity at least, so that a still pore has a concentration too."""


class Solute(Extension):
    """A species that a flow carries, and that diffuses.

    Its fields are `name` in the fluid, "outer_" + name in a second one, and "wall_" + name for the mean through the
    wall. `diffusivity`, `source` and `initial` may be dicts by region: "inner", "outer" and, but for the first, "wall".

    Args:
        flow: A fluid, a `FluidShell` or a `BiotShell`; or a `State` of one, which then stays frozen; or another
            `Solute`, to add a species.
        diffusivity: In the free fluids, an area per time.
        wall_diffusivity: In the wall, per its whole area. The default is 0, or in a lone shell `diffusivity`.
        reflection: The share σ of the solute that the seepage leaves behind.
        bcs: `Concentration`, `Impermeable` and `Filtrate`. A free face has concentration 0 by default, and any other
            boundary no diffusive flux.
        uptake: The wall consumes this times the concentration, per volume and time.
        source: The amount made per volume and time. One value serves the free fluids, or else a lone shell.
        initial: The concentration from which a run in time starts.
        porosity: The share of the wall's volume that is open to the solute.
        osmosis: RT, for an osmotic pressure π = RT c that acts on the seepage; or π as a function of c.
        name: The name of its field.
        wall_layers: The number of intervals through the thickness.

    Raises:
        ValueError: If a datum is out of its range, or a condition or osmosis does not suit the flow.
    """

    bcs: list[Condition]
    wall: InWall | None
    osmosis: Osmosis | None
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
        self.bcs = as_list(bcs, CONDITIONS, "Solute")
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
            self.rely_on_shape(mesh)
            spread = self._datum(f"{prefix}diffusivity", diffusivities[side], mesh, POSITIVE)
            made = self._datum(f"{prefix}source", sources[side], mesh) if side in sources else None
            start = self._datum(f"{prefix}initial", initials.get(side, 0.0), mesh)
            self.fluids[prefix] = InFluid(self, field, current, boundaries.get(prefix, []), spread, made, start)

        given = {"wall_diffusivity": wall_diffusivity, "reflection": reflection, "porosity": porosity, "uptake": uptake}
        self.wall, self._idle = None, []
        if has_wall:
            data = self._wall_data(given, diffusivities, sources.get("wall", 0.0), initials.get("wall", 0.0))
            profile, depths = f"wall_{name}_profile", Depths(int(wall_layers))
            self.wall = InWall(self, profile, medium, depths, faces, boundaries.get("wall", []), data)
            self._add_wall(self.wall)
        else:
            self._note_idle(given)
        self.flux_fields = {} if medium.shell is None else {"inner": f"{name}_flux", "outer": f"outer_{name}_flux"}
        for field in self.flux_fields.values():
            self._add_carried(field, medium.wall_space)
        self.osmosis = None if osmosis is None else self._osmosis(osmosis)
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

    def _wall_data(self, given: dict[str, Data], diffusivities: dict[str, Data], source: Data, start: Data) -> WallData:
        mesh, diffusivity = self.mesh, given["wall_diffusivity"]
        if self.fluids:
            free, diffusivity = (
                largest(self.fluids[""].diffusivity, self.medium.currents[""].mesh),
                0.0 if diffusivity is None else diffusivity,
            )
        else:
            label, value = (
                ("diffusivity", diffusivities["wall"]) if diffusivities else ("wall_diffusivity", diffusivity)
            )
            free = largest(self._datum(label, value, mesh, POSITIVE), mesh)
            diffusivity = value if diffusivity is None else diffusivity
        return WallData(
            self._datum("wall_diffusivity", diffusivity, mesh, NON_NEGATIVE) + fd.Constant(LEAST_DIFFUSION * free),
            self._datum("reflection", given["reflection"], mesh, SHARE),
            self._datum("porosity", given["porosity"], mesh, POROSITY),
            self._datum("uptake", given["uptake"], mesh, NON_NEGATIVE),
            self._datum("wall source", source, mesh),
            self._datum("wall initial", start, mesh),
        )

    def _add_wall(self, wall: InWall) -> None:
        self._add_carried(wall.name, wall.space)
        self.rely_on_shape(self.mesh)
        mean = Output(self.mesh, 1, lambda fields: fd.dot(fd.Constant(wall.depths.shares), fields[wall.name]))
        self.outputs |= dict.fromkeys([f"wall_{self.name}", *[self.name] * (not self.fluids)], mean)

    def _note_idle(self, given: dict[str, Data]) -> None:
        for label, bounds in {"wall_diffusivity": NON_NEGATIVE, "reflection": SHARE, "uptake": NON_NEGATIVE}.items():
            if given[label] is not None and not _is_zero(given[label]):
                checked(label, given[label], bounds)
                self._idle.append(label)

    def _osmosis(self, law: Data) -> Osmosis:
        if self.medium.pores is None or self.wall is None:
            raise ValueError("Osmosis acts on the seepage through a BiotShell, and this flow has none.")
        if self.frozen_flow is not None:
            raise ValueError("Osmosis cannot act on a frozen flow. Give the Solute the flow's model, not its state.")
        return Osmosis(self, self.wall, law, self._label("osmosis"))

    def check_model(self, covered: Sequence[Where] = ()) -> list[str]:
        idle = (
            f"The solute enters no wall, so these do nothing: {', '.join(self._idle)}. It enters a BiotShell, or a dry "
            "shell with a wall_diffusivity. To hold it back at a boundary of the fluid, make that Impermeable."
        )
        return super().check_model(covered) + [idle] * bool(self._idle)

    def set_start(self, fields: Mapping[str, fd.Function]) -> None:
        for fluid in self.fluids.values():
            fields[fluid.name].interpolate(fluid.initial)
        if (wall := self.wall) is not None:
            fields[wall.name].interpolate(wall.data.initial * fd.Constant(np.ones(len(wall.depths))))


def _is_zero(value: Data) -> bool:
    return isinstance(value, Real) and value == 0


def _by_region(name: str, value: Any, regions: list[str], usual: list[str] | None = None) -> dict[str, Data]:
    """A dict as it is, or one value for each of the `usual` regions, which are all of them by default."""
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(regions if usual is None else usual, value)
    if unknown := [region for region in value if region not in regions]:
        raise ValueError(f"{name} names the region {unknown[0]!r}, but it is for {', '.join(map(repr, regions))}.")
    return dict(value)
