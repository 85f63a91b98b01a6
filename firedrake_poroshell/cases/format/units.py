"""Numbers with units, and the consistent units in which a case is solved."""

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

import pint
from pydantic import PlainValidator

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_FACTOR = r"(?:[A-Za-zµμ°_]+(?:2O)?(?:(?:\^|\*\*)?-?[1-9]|⁻?[¹²³⁴⁵])?)"
_PRODUCT = rf"{_FACTOR}(?:(?: ?[*·] ?| ){_FACTOR})*"
UNIT = re.compile(rf"(?:{_PRODUCT}|1)(?: ?/ ?(?:{_FACTOR}|\({_PRODUCT}\)))*")
"""Only this reaches Pint, whose parser would also do arithmetic. It leaves out a/b c, which has two readings."""


@cache
def _registry() -> Any:
    return pint.UnitRegistry()


@cache
def _unit(text: str) -> Any:
    plain = re.sub(r"\bmm Hg\b", "mmHg", text)
    if len(plain) > 60 or not UNIT.fullmatch(plain):
        raise ValueError(f'"{text}" is not a unit. Write one as in "mmHg s/mL", "kg/m^3" or "m/(Pa s)", with no sums.')
    try:
        return _registry().parse_units(re.sub(r"(?<=[A-Za-z])(-?\d)(?!O)", r"^\1", plain))
    except pint.UndefinedUnitError as error:
        raise ValueError(f'The unit "{error.unit_names[0]}" is not known. Capitals count, as in "kPa".') from None
    except pint.PintError:
        raise ValueError(f'The units in "{text}" cannot be combined.') from None


@dataclass(frozen=True)
class Quantity:
    """A number and its unit, as they were written."""

    number: float
    unit: str

    def __str__(self) -> str:
        return f"{self.number:.12g} {self.unit}"

    def to(self, unit: str) -> float:
        """The number in another unit of the same dimension."""
        return float(_registry().Quantity(self.number, _unit(self.unit)).to(_unit(unit)).magnitude)


@dataclass(frozen=True)
class Units:
    """The mesh's unit of length, with pascals, seconds and mol/m³. Results then lie on the user's own geometry."""

    length: str

    def __call__(self, quantity: Quantity) -> float:
        """A quantity's value in these units."""
        base = _registry().Quantity(quantity.number, _unit(quantity.unit)).to_base_units()
        powers = base.dimensionality
        power = powers["[length]"] + powers["[mass]"] + 3 * powers["[substance]"]
        return float(base.magnitude / Quantity(1, self.length).to("m") ** power)

    def one(self, unit: str) -> float:
        return self(Quantity(1, unit))

    def written(self, value: float, unit: str, digits: int = 3) -> str:
        """A value in these units, as a case would give it in another."""
        return str(Quantity(float(f"{value / self.one(unit):.{digits}g}"), unit))


@dataclass(frozen=True)
class Dimension:
    """What a key measures. `sign` is ">" or "≥" if its values must be so to zero."""

    name: str
    example: str
    sign: str = ""

    def unit(self, text: object) -> str:
        usual = self.example.partition(" ")[2]
        if not isinstance(text, str):
            raise ValueError(f'It needs the unit of {self.name}, such as "{usual}".')
        if _unit(text := " ".join(text.split())).dimensionality != _unit(usual).dimensionality:
            raise ValueError(f'"{text}" is not a unit of {self.name}, as "{usual}" is.')
        return text

    def quantity(self, value: object) -> Quantity:
        if not isinstance(value, Quantity):
            text = " ".join(str(value).replace("−", "-").split())
            if re.fullmatch(NUMBER, text):
                raise ValueError(f'{text} has no unit. Give the {self.name} with one, as in "{self.example}".')
            if not (parts := re.fullmatch(rf"({NUMBER})(?: |(?![\d.,]))(1 ?/.+|[^\d\s.,*+^-].*)", text, re.ASCII)):
                raise ValueError(f'"{text[:40]}" is not one number and its unit, as "{self.example}" is.')
            value = Quantity(float(parts[1]), re.sub("^/", "1/", parts[2]))
        self.unit(value.unit)
        if not math.isfinite(size := Units("m")(value)):
            raise ValueError(f"The {self.name} must be finite.")
        if self.sign and (size < 0 or (size == 0 and self.sign == ">")):
            raise ValueError(f"The {self.name} must be {self.sign} 0, but is {value}.")
        return value


def _is(name: str, example: str, sign: str = "") -> PlainValidator:
    return PlainValidator(Dimension(name, example, sign).quantity)


LENGTH, TIME = Dimension("length", "0.4 mm", ">"), Dimension("time", "5 ms", ">")
PRESSURE, FLOW = Dimension("pressure", "120 mmHg"), Dimension("flow", "5 mL/s")
VISCOSITY, STIFFNESS = Dimension("viscosity", "3.5 mPa s", ">"), Dimension("pressure per length", "10 kPa/mm", "≥")
PERMEANCE = Dimension("speed", "1 µm/s", "≥")
CONDUCTANCE = Dimension("speed per pressure", "3e-12 m/(Pa s)", ">")

Length = Annotated[Quantity, PlainValidator(LENGTH.quantity)]
Duration = Annotated[Quantity, PlainValidator(TIME.quantity)]
Pressure = Annotated[Quantity, PlainValidator(PRESSURE.quantity)]
Flow = Annotated[Quantity, PlainValidator(FLOW.quantity)]
Viscosity = Annotated[Quantity, PlainValidator(VISCOSITY.quantity)]
Coordinate = Annotated[Quantity, _is("length", "0.4 mm")]
Speed = Annotated[Quantity, _is("speed", "1 mm/s")]
Modulus = Annotated[Quantity, _is("stress", "2 MPa", ">")]
Density = Annotated[Quantity, _is("density", "1060 kg/m^3", ">")]
Resistance = Annotated[Quantity, _is("resistance", "1.2 mmHg s/mL", "≥")]
Capacitance = Annotated[Quantity, _is("capacitance", "0.1 mL/mmHg", "≥")]
Damping = Annotated[Quantity, _is("pressure per speed", "100 Pa s/mm", "≥")]
Permeability = Annotated[Quantity, _is("permeability", "1e-18 m^2", ">")]
Storage = Annotated[Quantity, _is("storage", "4e-10 1/Pa", "≥")]
Diffusivity = Annotated[Quantity, _is("diffusivity", "1e-9 m^2/s", "≥")]
Concentration = Annotated[Quantity, _is("concentration", "20 mmol/L", "≥")]
CakeResistance = Annotated[Quantity, _is("resistance per amount", "1e11 Pa s m/mol", "≥")]
Erosion = Annotated[Quantity, _is("rate per stress", "1e-4 1/(Pa s)", "≥")]
Rate = Annotated[Quantity, _is("rate", "0.1 1/s", "≥")]
Temperature = Annotated[Quantity, _is("temperature", "310 K", ">")]
LengthUnit = Annotated[str, PlainValidator(LENGTH.unit)]
TimeUnit = Annotated[str, PlainValidator(TIME.unit)]
PressureUnit = Annotated[str, PlainValidator(PRESSURE.unit)]
FlowUnit = Annotated[str, PlainValidator(FLOW.unit)]
