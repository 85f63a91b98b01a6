"""The keys of a case. The docstring under each is the comment that `init` writes beside it."""

import math
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from . import units as u
from .petsc_options import harmless
from .tables import Count, Fault, File, Flag, Name, Number, Positive, Share, Table, Where, by_layer, or_table

VERSION = 1
NONE: Any = []
DEFAULTS: Any = {}
Point = Annotated[list[u.Coordinate], Field(min_length=3, max_length=3)]
Direction = Annotated[list[Number], Field(min_length=3, max_length=3)]


def written(text: str) -> Any:
    """A default as a file would give it. It is validated like any other value."""
    return text


class Waveform(Table):
    """A table of times and values, which repeats."""

    file: File
    units: str
    time_units: u.TimeUnit = "s"
    scale: Number = 1.0
    period: u.Duration | None = None


class Pulse(Table):
    """A built-in shape of inflow, over the case's period."""

    pulse: Literal["carotid"]
    mean: u.Flow


class FieldFile(Table):
    """An array on the points or cells of a surface, whose lengths are in the mesh's units."""

    file: File
    array: str | None = None
    units: str


class OfRadius(Table):
    """A share of the vessel's local radius."""

    of_radius: Annotated[Number, Field(gt=0, lt=1)]
    at_least: u.Length | None = None


class ByShear(Table):
    """Values at some wall shear stresses. It is linear between them, and constant beyond."""

    at_shear: Annotated[list[u.Pressure], Field(min_length=2)]
    values: list[Positive]
    units: str


Quantities = u.Quantity | list[u.Quantity]
Thickness = Annotated[u.Quantity | OfRadius | FieldFile, or_table(u.LENGTH, OfRadius, FieldFile)]
Conductance = Annotated[u.Quantity | FieldFile | ByShear, or_table(u.CONDUCTANCE, FieldFile, ByShear)]
PressureInTime = Annotated[u.Quantity | Waveform, or_table(u.PRESSURE, Waveform)]


class Mesh(Table):
    file: File
    """paths are relative to this file"""
    units: u.LengthUnit
    """of the lengths in that file"""
    size: Annotated[u.Quantity | OfRadius, or_table(u.LENGTH, OfRadius)] | None = None
    """of the cells that fill the surface; halve it to see whether the results change"""
    layers: Annotated[int, Field(strict=True, ge=0, le=20)] = 2
    """of prisms under the wall, which sharpen the wall shear stress"""
    extensions: Annotated[Number, Field(ge=0, le=100)] = 0.0
    """straight ducts added to the caps, in diameters"""
    find_caps: Flag = False
    """name the faces "wall", "cap_1", ... by their creases"""
    ids: list[str] = NONE
    facets: list[File] = NONE
    """each is a face with the file's name"""


class CarreauYasuda(Table):
    zero_shear: u.Viscosity
    infinite_shear: u.Viscosity
    relaxation_time: u.Duration
    power_index: Positive
    transition: Positive = 2.0


class Inlet(Table):
    face: Where
    flow: Annotated[u.Quantity | Waveform | Pulse, or_table(u.FLOW, Waveform, Pulse)] | None = None
    """or "4 mL/s", or {file = "inflow.csv", units = "mL/s"}"""
    profile: Literal["poiseuille", "womersley", "plug"] = "poiseuille"
    direction: Direction | None = None
    pressure: PressureInTime | None = None
    developed: Flag = False


class Windkessel(Table):
    proximal: u.Resistance
    capacitance: u.Capacitance
    distal: u.Resistance
    initial_pressure: u.Pressure | None = None


class Coronary(Table):
    arterial: u.Resistance
    arterial_capacitance: u.Capacitance
    micro: u.Resistance
    myocardial_capacitance: u.Capacitance
    venous: u.Resistance
    myocardial_pressure: PressureInTime | None = None


class Outlet(Table):
    face: Where
    share: Annotated[Number, Field(gt=0, le=1)] | None = None
    """of the inflow, here by the cube of the radius; or give a pressure, resistance, windkessel or coronary"""
    pressure: PressureInTime | None = None
    resistance: u.Resistance | None = None
    windkessel: Windkessel | None = None
    coronary: Coronary | None = None
    distal_pressure: u.Pressure | None = None
    developed: Flag = False


class Tuning(Table):
    systolic: u.Pressure
    diastolic: u.Pressure
    method: Literal["circuit", "full"] = "circuit"
    """takes no time, but leaves out the vessel's own resistance; "full" corrects it to 2%, by whole runs"""


class Mirror(Table):
    face: Where
    normal: Direction


class Fluid(Table):
    cells: Where | None = None
    viscosity: Annotated[u.Quantity | CarreauYasuda, or_table(u.VISCOSITY, CarreauYasuda)]
    density: u.Density | None = None
    """without it, the flow has no inertia"""
    backflow: Annotated[Number, Field(ge=0)] = 0.5
    rigid: Where | None = None
    """faces that do not move or leak"""
    mirrors: list[Mirror] = NONE
    inlets: list[Inlet] = NONE
    outlets: list[Outlet] = NONE
    tuning: Tuning | None = None
    """each outlet with a share gets a Windkessel that gives these pressures at the inlet"""


class Material(Table):
    model: Literal["elastic", "orthotropic", "neo_hookean", "mooney_rivlin", "holzapfel_gasser_ogden"] = "elastic"
    young: u.Modulus | None = None
    poisson: Annotated[Number, Field(gt=-1, le=0.5)] | None = None
    density: u.Density | None = None
    direction: Direction | None = None
    young_across: u.Modulus | None = None
    shear_modulus: u.Modulus | None = None
    bulk_modulus: u.Modulus | None = None
    c1: u.Pressure | None = None
    c2: u.Pressure | None = None
    k1: u.Pressure | None = None
    k2: Positive | None = None
    fibre_angle: Annotated[Number, Field(ge=-90, le=90)] | None = None
    dispersion: Annotated[Number, Field(ge=0, le=1 / 3)] | None = None
    axis: Direction | None = None


class Pores(Table):
    biot: Annotated[float | list[float], by_layer(Share)]
    """the share of the pore pressure that loads the solid"""
    storage: Annotated[Quantities, by_layer(u.Storage)]
    permeability: Annotated[Quantities, by_layer(u.Permeability)]
    viscosity: u.Viscosity
    """of the fluid in the pores"""
    inner_pressure: PressureInTime | None = None
    outer_pressure: PressureInTime | None = None
    """to which the outer face drains; without it, that face is sealed"""
    inner_conductance: Conductance | None = None
    outer_conductance: Conductance | None = None


class Tissue(Table):
    stiffness: Annotated[u.Quantity | FieldFile, or_table(u.STIFFNESS, FieldFile)]
    damping: u.Damping | None = None
    normal_only: Flag = False


class Support(Table):
    edge: Where
    """all the wall's rims; or the name of a cap"""
    kind: Literal["clamped", "simply_supported", "symmetry"]
    normal: Direction | None = None


class Wall(Table):
    face: Where | None = None
    theory: Literal["naghdi", "koiter"] = "naghdi"
    nonlinear: Flag = False
    degree: Count | None = None
    thickness: Annotated[Thickness | list[Thickness], by_layer(Thickness)]
    prestress: u.Pressure | None = None
    """the pressure at which the scan was taken"""
    pressure: PressureInTime | None = None
    load: Annotated[list[u.Pressure], Field(min_length=3, max_length=3)] | None = None
    slip: Annotated[Number, Field(ge=0)] = 1.0
    moving: bool = False
    """whether the fluid's domain follows the wall"""
    material: Annotated[Material | list[Material], by_layer(Material)]
    pores: Pores | None = None
    """delete this table for a wall that does not leak"""
    tissue: Tissue | None = None
    """springs and dashpots round the wall"""
    supports: list[Support] = NONE


class Feed(Table):
    face: Where
    concentration: u.Concentration


class Skin(Table):
    face: Literal["inner", "outer"] = "inner"
    permeance: Annotated[u.Quantity | FieldFile | ByShear, or_table(u.PERMEANCE, FieldFile, ByShear)]
    reflection: Share = 0.0


class Cake(Table):
    face: Literal["inner", "outer"] = "inner"
    resistance: u.CakeResistance
    capture: Share = 1.0
    erosion: u.Erosion | None = None


class Solute(Table):
    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$", max_length=40)]
    diffusivity: u.Diffusivity | None = None
    outer_diffusivity: u.Diffusivity | None = None
    wall_diffusivity: Annotated[Quantities, by_layer(u.Diffusivity)] | None = None
    reflection: Annotated[float | list[float], by_layer(Share)] = 0.0
    porosity: Annotated[float | list[float], by_layer(Annotated[Number, Field(gt=0, le=1)])] = 1.0
    partition: Annotated[float | list[float], by_layer(Positive)] = 1.0
    uptake: Annotated[Quantities, by_layer(u.Rate)] | None = None
    osmosis_at: u.Temperature | None = None
    initial: u.Concentration | None = None
    feeds: list[Feed] = NONE
    impermeable: Where | None = None
    filtrate: Flag = False
    skins: list[Skin] = NONE
    cakes: list[Cake] = NONE


class Obstacle(Table):
    shape: Literal["plane", "sphere", "hollow_sphere"]
    point: Point
    normal: Direction | None = None
    radius: u.Length | None = None
    velocity: Annotated[list[u.Speed], Field(min_length=3, max_length=3)] | None = None
    seals: Flag = False


class Time(Table):
    period: u.Duration | None = None
    """of a heartbeat"""
    step: u.Duration | None = None
    until: u.Duration | None = None
    ramp: u.Duration | None = None
    """the inflow rises from zero over this time, since a jump would strike the wall"""
    initial_pressure: u.Pressure | None = None
    """in the vessel; without it, a run with a period starts near its periodic pressure"""
    scheme: Literal["projection", "bdf2", "backward_euler"] | None = None
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 0.05
    """with no --until, the run ends when the beats repeat to this share"""
    max_periods: Annotated[Count, Field(ge=2)] = 20


class Solver(Table):
    preset: Literal["direct", "iterative", "uzawa"] | None = None
    options: Annotated[dict[str, Any], AfterValidator(harmless)] = DEFAULTS


class Section(Table):
    name: Name
    point: Point
    normal: Direction
    radius: u.Length | None = None


class Region(Table):
    name: Name
    center: Point
    radius: u.Length


class Probe(Table):
    name: Name
    point: Point


class Output(Table):
    fields: list[str] | None = None
    write_every: Count | None = None
    checkpoint_every: Count = 100
    flow_units: u.FlowUnit = "mL/s"
    pressure_units: u.PressureUnit = "mmHg"
    low_shear: u.Modulus = written("0.4 Pa")
    sections: list[Section] = NONE
    regions: list[Region] = NONE
    probes: list[Probe] = NONE


def _number_or_text(value: Any) -> float | str:
    """Its dimension is that of the key beside it."""
    if isinstance(value, str | u.Quantity):
        return str(value)
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError("It must be a finite number, or one and its unit in quotes.")
    return float(value)


class Fitted(Table):
    key: str
    lower: Annotated[float | str, PlainValidator(_number_or_text)]
    upper: Annotated[float | str, PlainValidator(_number_or_text)]


class Fit(Table):
    values: Annotated[list[Fitted], Field(min_length=1, max_length=100)]
    errors: dict[str, str] = DEFAULTS
    tolerance: Annotated[Number, Field(ge=1e-12, lt=1)] = 1e-3
    max_steps: Count = 30


class Description(Table):
    """All that a case says. `Case` adds what it can do."""

    version: Annotated[int, Field(strict=True)] = VERSION
    """of this file's format"""
    title: str = "Case"
    mesh: Mesh
    fluid: Fluid | None = None
    outer_fluid: Fluid | None = None
    wall: Wall | None = None
    solutes: list[Solute] = NONE
    obstacles: list[Obstacle] = NONE
    time: Time | None = None
    """without this table, the case is steady"""
    solver: Solver = DEFAULTS
    output: Output = DEFAULTS
    fit: Fit | None = None
    """for `poroshell fit`"""

    @model_validator(mode="before")
    @classmethod
    def _know_version(cls, given: Any) -> Any:
        """First, since a later format's keys would look misspelt."""
        if isinstance(given, dict) and given.get("version", VERSION) != VERSION:
            raise Fault(("version",), f"This release reads version = {VERSION}, not {given['version']!r}.")
        return given

    def fluids(self) -> dict[str, Fluid]:
        return {name: fluid for name in ("fluid", "outer_fluid") if (fluid := getattr(self, name))}
