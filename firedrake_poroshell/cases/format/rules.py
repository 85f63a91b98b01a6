"""Keys that need or exclude one another. A key that would have no effect is refused."""

from collections.abc import Iterator
from typing import Any

from ...models.materials.section import by_layer
from .keys import range_of
from .schema import ByShear, Description, Fluid, Pulse, Wall, Waveform
from .tables import Fault, Key, Table, at, listed

MATERIALS = {
    "elastic": (["young", "poisson"], []),
    "orthotropic": (["young", "poisson", "direction", "young_across", "shear_modulus"], []),
    "neo_hookean": (["shear_modulus"], ["bulk_modulus"]),
    "mooney_rivlin": (["c1", "c2"], ["bulk_modulus"]),
    "holzapfel_gasser_ogden": (["shear_modulus", "k1", "k2", "fibre_angle"], ["dispersion", "axis", "bulk_modulus"]),
}
"""The keys that each needs, and those that it may have beside a density."""


def verify(case: Description) -> None:
    """Raise a `Fault` at the first such key."""
    has_pores = bool(case.wall and case.wall.pores)
    if not (case.fluid or case.wall):
        raise Fault((), "A case needs a [fluid], a [wall] or both.")
    _only_if(case.fluid and case.wall, "a [fluid] and a [wall]", case, "outer_fluid")
    _only_if(case.wall, "a [wall]", case, "obstacles")
    _only_if(case.fluid or has_pores, "a [fluid] or a porous wall", case, "solutes")
    _only_if(case.time or not case.fluid, "a [time] table, if there is a fluid", case, "obstacles")
    _only_if(case.time or not has_pores, "a [time] table, if the wall has pores", case, "obstacles")
    with at("mesh"):
        _only_if(case.mesh.size, "a size", case.mesh, "layers", "extensions")
        _only_if(not case.mesh.size, "a mesh with no size", case.mesh, "ids", "facets", "find_caps")
        _only_if(not case.outer_fluid, "one fluid", case.mesh, "size", "find_caps")
        _only_if(case.fluid, "a [fluid]", case.mesh, "size", "find_caps")
    for name, fluid in case.fluids().items():
        with at(name):
            _fluid(case, fluid)
    if case.wall:
        with at("wall"):
            _wall(case, case.wall)
    _solutes_and_obstacles(case, has_pores)
    _time_and_output(case)
    keys = []
    for number, fitted in enumerate(case.fit.values if case.fit else ()):
        with at("fit", "values", number):
            keys.append(range_of(case, fitted)[0])
            if keys[-1] in keys[:-1]:
                raise Fault(("key",), "It is among the values already.")


def _only_if(condition: object, need: str, table: Table, *names: str) -> None:
    if not condition and (given := table.given(*names)):
        raise Fault((given[0],), f"This needs {need}.")


def _needs(condition: object, when: str, table: Table, name: str) -> None:
    if condition and getattr(table, name) is None:
        raise Fault((name,), f"This is needed {when}.")


def _one_of(table: Table, *names: str) -> None:
    if len(given := table.given(*names)) != 1:
        found = f"It has {' and '.join(given)}." if given else "It has none."
        raise Fault(tuple(given[1:2]), f"The table needs exactly one of {', '.join(names)}. {found}")


def _fit_layers(wall: Wall, table: Table, *names: str) -> None:
    for name in names:
        with at(name):
            by_layer("It", getattr(table, name), len(listed(wall.thickness)))


def _fluid(case: Description, fluid: Fluid) -> None:
    _needs(case.outer_fluid, "with two fluids", fluid, "cells")
    _only_if(fluid.density, "a density", fluid, "backflow")
    for number, inlet in enumerate(fluid.inlets):
        with at("inlets", number):
            _one_of(inlet, "flow", "pressure")
            _only_if(inlet.flow, "a flow", inlet, "profile", "direction")
            _only_if(inlet.pressure, "a pressure", inlet, "developed")
            if inlet.profile == "womersley" and not (case.time and fluid.density):
                raise Fault(("profile",), 'Womersley\'s needs a density and a [time] table. Take "poiseuille".')
    for number, outlet in enumerate(fluid.outlets):
        with at("outlets", number):
            _one_of(outlet, "share", "pressure", "resistance", "windkessel", "coronary")
            _only_if(fluid.tuning, "the fluid's table of tuning, with a systolic and a diastolic", outlet, "share")
            _only_if(
                not (outlet.pressure or outlet.share),
                "a resistance, a windkessel or a coronary",
                outlet,
                "distal_pressure",
            )
            if outlet.windkessel:
                with at("windkessel"):
                    _only_if(case.time, "a [time] table", outlet.windkessel, "initial_pressure")
    if fluid.tuning:
        _only_if(case.time and case.time.period, "a period, in [time]", fluid, "tuning")
        _only_if(not case.outer_fluid, "a case with one fluid", fluid, "tuning")
        _only_if(fluid.inlets and all(inlet.flow for inlet in fluid.inlets), "a flow at each inlet", fluid, "tuning")
        shares = [outlet.share or 0.0 for outlet in fluid.outlets]
        _only_if(shares and all(shares), "a share at every outlet, in place of its own values", fluid, "tuning")
        if abs(sum(shares) - 1) > 0.011:
            raise Fault(("outlets", 0, "share"), f"The outlets' shares add up to {sum(shares):.4g}, not 1.")
        if not 0 < fluid.tuning.diastolic.to("Pa") < fluid.tuning.systolic.to("Pa"):
            raise Fault(("tuning", "diastolic"), "It must lie between zero and the systolic pressure.")


def _wall(case: Description, wall: Wall) -> None:
    _needs(case.fluid, "to say where the fluid wets the wall", wall, "face")
    _only_if(case.fluid and wall.pores, "a [fluid] and pores", wall, "slip")
    _only_if(case.fluid, "a [fluid]", wall, "moving")
    _fit_layers(wall, wall, "material")
    for number, material in enumerate(listed(wall.material)):
        with at("material", *[number] * isinstance(wall.material, list)):
            needed, optional = MATERIALS[material.model]
            for name in needed:
                _needs(
                    True, f"for {'an' if material.model[0] in 'eo' else 'a'} {material.model} material", material, name
                )
            for name in material.given(
                *sorted(type(material).model_fields.keys() - {"model", "density", *needed, *optional})
            ):
                models = [f'"{model}"' for model, keys in MATERIALS.items() if name in keys[0] + keys[1]]
                _only_if(False, f"model = {' or '.join(models)}", material, name)
    if wall.pores:
        with at("pores"):
            _fit_layers(wall, wall.pores, "biot", "storage", "permeability")
            _only_if(case.fluid or wall.pores.inner_pressure, "an inner_pressure", wall.pores, "inner_conductance")
            _only_if(
                case.outer_fluid or wall.pores.outer_pressure, "an outer_pressure", wall.pores, "outer_conductance"
            )
            _only_if(not case.fluid, "a face that no fluid wets", wall.pores, "inner_pressure")
            _only_if(not case.outer_fluid, "a face that no fluid wets", wall.pores, "outer_pressure")
    for number, support in enumerate(wall.supports):
        with at("supports", number):
            _needs(support.kind == "symmetry", "for a plane of symmetry", support, "normal")
            _only_if(support.kind == "symmetry", 'kind = "symmetry"', support, "normal")


def _solutes_and_obstacles(case: Description, has_pores: bool) -> None:
    for number, solute in enumerate(case.solutes):
        with at("solutes", number):
            _needs(case.fluid, "in a fluid", solute, "diffusivity")
            _needs(not case.fluid, "in a wall with no fluid", solute, "wall_diffusivity")
            _only_if(case.fluid, "a [fluid]", solute, "diffusivity")
            _only_if(case.outer_fluid, "an [outer_fluid]", solute, "outer_diffusivity")
            _only_if(case.wall, "a [wall]", solute, "wall_diffusivity", "porosity", "uptake", "filtrate")
            _only_if(case.wall, "a [wall]", solute, "partition", "skins")
            _only_if(has_pores, "a porous wall", solute, "reflection", "osmosis_at", "cakes")
            if case.wall:
                _fit_layers(case.wall, solute, "wall_diffusivity", "reflection", "porosity", "partition", "uptake")
            for index, cake in enumerate(solute.cakes):
                with at("cakes", index):
                    _needs(not case.time, "in a steady case", cake, "erosion")
            _only_if(case.time, "a [time] table", solute, "initial")
    for number, obstacle in enumerate(case.obstacles):
        with at("obstacles", number):
            is_plane = obstacle.shape == "plane"
            _needs(True, f"for a {obstacle.shape}", obstacle, "normal" if is_plane else "radius")
            _only_if(False, "another shape", obstacle, "radius" if is_plane else "normal")
            _only_if(case.time, "a [time] table", obstacle, "velocity")
            _only_if(has_pores or case.solutes, "a porous wall", obstacle, "seals")


def _time_and_output(case: Description) -> None:
    time, inlets = case.time, [inlet for fluid in case.fluids().values() for inlet in fluid.inlets]
    for key, item in within(case):
        if isinstance(item, Waveform) and not time:
            raise Fault(key, "A waveform needs a [time] table.")
        if isinstance(item, ByShear):
            if not case.fluid:
                raise Fault(key, "A shear stress needs a [fluid].")
            stresses = [stress.to("Pa") for stress in item.at_shear]
            if len(item.values) != len(stresses) or stresses != sorted(set(stresses)):
                raise Fault((*key, "at_shear"), "It must rise, and have one entry for each of the values.")
        if isinstance(item, Pulse) and not (time and time.period):
            raise Fault(key, "A pulse needs a period, in [time].")
        if key[-1] in ("normal", "direction") and item is not None and not any(item):
            raise Fault(key, "A direction cannot be zero.")
    if time:
        with at("time"):
            _needs(not time.period, "if there is no period", time, "step")
            _only_if(time.period and not time.until, "a period, and no until", time, "tolerance", "max_periods")
            _only_if(any(inlet.flow for inlet in inlets), "an inlet with a flow", time, "ramp")
            _only_if(case.fluid or (case.wall and case.wall.pores), "a fluid or pores", time, "initial_pressure")
            if time.scheme == "projection" and not can_project(case):
                raise Fault(("scheme",), 'Projection needs one fluid, with a density, and no obstacle. Take "bdf2".')
    with at("output"):
        _only_if(time, "a [time] table", case.output, "write_every", "checkpoint_every")
        _only_if(case.fluid, "a [fluid]", case.output, "low_shear", "sections", "regions")
        _only_if(case.wall, "a [wall]", case.output, "probes")


def can_project(case: Description) -> bool:
    return bool(case.fluid and case.fluid.density and not (case.outer_fluid or case.obstacles))


def within(table: Table, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """Every key under a table, with its value."""
    for name, value in table:
        yield (*key, name), value
        inner = enumerate(value) if isinstance(value, list) else [(None, value)]
        for number, item in inner:
            if isinstance(item, Table):
                yield from within(item, (*key, name) if number is None else (*key, name, number))
