"""Checked access to PETSc's options database."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

import petsctools
from firedrake.petsc import PETSc

T = TypeVar("T")

FLAGS = {"": True, "1": True, "true": True, "yes": True, "on": True}
FLAGS |= {"0": False, "false": False, "no": False, "off": False}


def names_under(prefix: str) -> list[str]:
    """The names of the options that start with the prefix, without it."""
    # PETSc ignores case in option names.
    names = (name.lower() for name in PETSc.Options().getAll())
    return sorted(name.removeprefix(prefix.lower()) for name in names if name.startswith(prefix.lower()))


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, object]) -> Iterator[None]:
    """Set, for the length of the block, those of the options that the user has not set."""
    # Asking PETSc whether it has an option would count as a use, and so hide a typo.
    database, present = petsctools.Options(prefix), names_under(prefix)
    missing = [name for name in defaults if name.lower() not in present]
    for name in missing:
        value = defaults[name]
        if isinstance(value, type) and name.endswith("python_type"):
            value = f"{value.__module__}.{value.__name__}"
        database[name] = value
    try:
        yield
    finally:
        for name in missing:
            del database[name]


class Options:
    """The options under one prefix. It remembers which were asked for, so that any other is known to be a typo."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.known: set[str] = set()

    def read(self, name: str, default: T, parse: Callable[[str], T], expected: str) -> T:
        """The parsed value. `parse` raises ValueError or KeyError if the text is not what is `expected`."""
        self.known.add(name)
        database = PETSc.Options(self.prefix)
        if PETSc.Options().hasName("help"):
            PETSc.Sys.Print(f"  -{self.prefix}{name} <{default}>: {expected}")
        if not database.hasName(name):
            return default
        text = database.getString(name, "")
        if text.startswith("petsctools_"):
            # Firedrake leaves only a key in the database for a tuple or a list.
            value = petsctools.Options()[self.prefix + name]
            text = ",".join(map(str, value)) if isinstance(value, Iterable) else str(value)
        try:
            return parse(text)
        except (ValueError, KeyError):
            raise ValueError(f"-{self.prefix}{name} must be {expected}, not {text!r}") from None

    def choice(self, name: str, choices: Sequence[str], default: str) -> str:
        return self.read(name, default, lambda text: choices[choices.index(text)], f"one of {', '.join(choices)}")

    def flag(self, name: str, default: bool = False) -> bool:
        return self.read(name, default, lambda text: FLAGS[text.lower()], "true or false")

    def positive(self, name: str, default: float) -> float:
        return self.read(name, default, _positive, "a positive number")

    def positives(self, name: str) -> list[float]:
        return self.read(name, [], lambda text: [_positive(item) for item in _items(text)], "positive numbers, as 1,2")

    def numbers(self, name: str, number: Callable[[str], int], expected: str) -> list[int]:
        return self.read(name, [], lambda text: [number(item.strip()) for item in _items(text)], expected)

    def reject_unknown(self) -> None:
        for name in names_under(self.prefix):
            if name not in self.known:
                known = ", ".join(f"-{self.prefix}{option}" for option in sorted(self.known)) or "none"
                raise ValueError(f"Unknown option -{self.prefix}{name}. The options here are: {known}")


def _items(text: str) -> list[str]:
    return text.strip("()[], ").split(",")


def _positive(text: str) -> float:
    value = float(text)
    if not 0 < value < float("inf"):
        raise ValueError(text)
    return value
