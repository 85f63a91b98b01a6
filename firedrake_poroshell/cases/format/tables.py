"""What every table of a case has in common, and a fault that knows its key."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from .units import Dimension, Quantity

Key = tuple[str | int, ...]


class Fault(ValueError):
    """Something wrong at a key, such as ("fluid", "inlets", 0, "face")."""

    def __init__(self, key: Key, reason: str) -> None:
        super().__init__(key, reason)
        self.key, self.reason = key, reason

    def __str__(self) -> str:
        return f"{dotted(self.key)}: {self.reason}" if self.key else self.reason


def dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


@contextmanager
def at(*key: str | int) -> Iterator[None]:
    """Blame a key for what the block refuses."""
    try:
        yield
    except Fault as fault:
        raise Fault((*key, *fault.key), fault.reason) from fault
    except (ValueError, OSError) as error:
        raise Fault(key, str(error)) from error


def nearest(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = get_close_matches(word.lower(), choices, 1, 0.6) or [c for c in choices if c in word or word in c]
    return f'Did you mean "{close[0]}"?' if close else f"Choose from {', '.join(choices)}."


class Table(BaseModel):
    """The docstring under a key is its comment in a written file."""

    model_config = ConfigDict(
        extra="forbid", validate_assignment=True, validate_default=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _know_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise Fault((key,), f"There is no such key. {nearest(key, cls.model_fields)}")
        return given

    def given(self, *names: str) -> list[str]:
        """Those of some keys that the user set."""
        values = {name: getattr(self, name) for name in names}
        return [
            name
            for name, value in values.items()
            if name in self.model_fields_set and value not in (None, []) and value is not False
        ]


def plain(value: Any, folder: Path, *, has_defaults: bool = False) -> Any:
    """As TOML holds it, with paths relative to a folder."""
    if isinstance(value, Table):
        names = [*type(value).model_fields]
        # A table may have been edited in place, which does not mark it as set in its parent.
        value = {
            name: item
            for name, item in ((name, getattr(value, name)) for name in names)
            if has_defaults or name in value.model_fields_set or isinstance(item, Table | list | dict)
        }
    if isinstance(value, dict):
        items = {name: plain(item, folder, has_defaults=has_defaults) for name, item in value.items()}
        return {name: item for name, item in items.items() if item not in (None, [], {}) or _must_stay(name, item)}
    if isinstance(value, list | tuple):
        return [plain(item, folder, has_defaults=has_defaults) for item in value]
    if isinstance(value, Path):
        near = os.path.relpath(value.resolve(), folder.resolve())
        return str(value) if near.count("..") > 2 else near
    return str(value) if isinstance(value, Quantity) else value


def _must_stay(name: str, item: Any) -> bool:
    """These say something by being there, even if they are empty."""
    return item is not None and name in ("time", "fields")


def flattened(value: Any, key: Key = ()) -> dict[Key, Any]:
    """The values in nested tables, by their keys."""
    if isinstance(value, dict) or (isinstance(value, list) and value and isinstance(value[0], dict)):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {inner: leaf for name, item in items for inner, leaf in flattened(item, (*key, name)).items()}
    return {key: value}


def first_fault(error: ValidationError) -> Fault:
    """In a case's own words."""
    found = error.errors()[0]
    key, kind, cause = found["loc"], found["type"], found.get("ctx", {}).get("error")
    if isinstance(cause, Fault):
        return Fault((*key, *cause.key), cause.reason)
    if kind == "missing":
        return Fault(key, "This is needed, and is missing.")
    if kind == "literal_error" and isinstance(found["input"], str):
        choices = found["ctx"]["expected"].split("'")[1::2]
        return Fault(key, f'"{found["input"]}" is not a choice. {nearest(found["input"], choices)}')
    shapes = {"model_type": "a table, in [single brackets]", "list_type": "a list, or tables in [[double brackets]]"}
    if cause or kind in shapes:
        return Fault(key, str(cause or f"It must be {shapes[kind]}."))
    return Fault(key, f"{found['msg'].replace('Input should', 'It must')}, but is {repr(found['input'])[:40]}.")


def or_table(dimension: Dimension, *kinds: type[Table]) -> PlainValidator:
    """A quantity, or the kind of table that has most of the given keys. A table's `units` are of that dimension."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict):
            kind = max(kinds, key=lambda kind: len(value.keys() & kind.model_fields))
            value = kind.model_validate(value, context=info.context)
        if not isinstance(value, kinds):
            return dimension.quantity(value)
        if hasattr(value, "units"):
            with at("units"):
                dimension.unit(value.units)
        return value

    return PlainValidator(validate)


def by_layer(kind: Any) -> PlainValidator:
    """One value, or a list with one for each layer. A union of the two types would report the faults of both."""
    adapters = TypeAdapter(kind), TypeAdapter(list[kind])

    def validate(value: Any, info: ValidationInfo) -> Any:
        try:
            return adapters[isinstance(value, list)].validate_python(value, context=info.context)
        except ValidationError as error:
            fault = first_fault(error)
            layer = f"In layer {int(fault.key[0]) + 1}: " if isinstance(value, list) else ""
            raise Fault(fault.key, layer + fault.reason) from None

    return PlainValidator(validate)


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise ValueError("It must be a path, in quotes.")
    return Path((info.context or {}).get("folder", ""), value).absolute()


def _places(value: Any) -> Any:
    if value == [] or not all(type(item) in (str, int) for item in (value if isinstance(value, list) else [value])):
        raise ValueError("It must be a name in quotes, an id, or a list of those.")
    return value


File = Annotated[Path, PlainValidator(_path)]
Where = Annotated[str | int | list[str | int], PlainValidator(_places)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Count = Annotated[int, Field(strict=True, ge=1)]
Flag = Annotated[bool, Field(strict=True)]
Name = Annotated[str, Field(min_length=1, max_length=80)]
