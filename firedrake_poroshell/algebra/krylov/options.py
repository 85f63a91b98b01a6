"""One solver's PETSc options: a preset's, under the user's, under the command line's."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

from ...preconditioners.core.options import default_options, names_under
from ...warning_classes import SolverWarning

SOLVER_OPTIONS = ("ksp_", "pc_", "mat_", "fieldsplit_", "mg_", "sub_")
HELPERS = ("elastic_", "solute_", "patch_", "coarse_")
"""The further prefixes of the solvers that work beside a main one."""


def command_line(prefix: str) -> dict[str, Any]:
    """The options in PETSc's database that have a prefix, without it."""
    return {
        key.removeprefix(prefix): value for key, value in PETSc.Options().getAll().items() if key.startswith(prefix)
    }


class SolverOptions:
    """Options that stand in PETSc's database only while the solver works.

    Args:
        defaults: A preset's options.
        given: The user's.

    Attributes:
        values: The options in force. Changing one here overrules even the command line.
        chosen: Those of them that the user gave, in either way.
        expected: Those that must be used. A warning lists any that the first solve left unused.
    """

    def __init__(self, defaults: Mapping[str, Any], given: Mapping[str, Any], prefix: str) -> None:
        self.prefix, typed = prefix, command_line(prefix)
        self.chosen = {key: _as_text(value) for key, value in given.items()} | typed
        # With no prefix, the command line also holds the options of PETSc itself and of other solvers.
        own = {key: value for key, value in typed.items() if prefix or key.startswith(SOLVER_OPTIONS)}
        self.values = {**defaults, **{key: self.chosen[key] for key in given}, **own}
        self.expected = {*given, *(key for key in own if not key.startswith(HELPERS))} - {"mat_type"}
        self._overruled: dict[str, Any] = {}

    def suggest(self, defaults: Mapping[str, Any]) -> None:
        self.values |= {key: value for key, value in defaults.items() if key not in self.chosen}

    def overrule(self, key: str, value: Any) -> None:
        """Replace one of the user's options, or with None withdraw it."""
        self._overruled[key] = value
        if value is None:
            self.values.pop(key, None)
            self.chosen.pop(key, None)
            self.expected.discard(key)
        else:
            self.values[key] = self.chosen[key] = value

    def has_any(self, pattern: str) -> bool:
        """Whether the user gave an option that a regular expression matches."""
        return any(re.fullmatch(pattern, key) for key in self.chosen)

    @contextmanager
    def inserted(self) -> Iterator[None]:
        database = PETSc.Options(self.prefix)
        hidden = {key: database.getString(key, "") for key in self._overruled if database.hasName(key)}
        try:
            for key in hidden:
                del database[key]
            with default_options(self.prefix, self.values):
                yield
        finally:
            for key, value in hidden.items():
                database[key] = value
                # Reading it keeps PETSc from listing it as unused at the end.
                database.getString(key, "")

    def take_unused(self) -> list[str]:
        """Call this while the options are inserted. It reports each only once."""
        expected, self.expected = self.expected, set()
        unread = [key for key in expected if not PETSc.Options().used(self.prefix + key)]
        # PETSc takes a deprecated option out of the database when it reads it.
        return sorted(key for key in unread if key.lower() in names_under(self.prefix))


def warn_of_unused(options: Sequence[str], comm: MPI.Comm) -> None:
    """On every rank, so that none is left waiting if warnings are errors."""
    if options := comm.bcast(options):
        warnings.warn(f"PETSc did not use these solver options: {', '.join(options)}.", SolverWarning, stacklevel=3)


def _as_text(value: Any) -> Any:
    """PETSc's own solvers read a list only as words with commas between them."""
    is_list = isinstance(value, tuple | list) and all(isinstance(item, str | int | float) for item in value)
    return ",".join(map(str, value)) if is_list else value


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"{number} {name}" for number, name in enumerate(names))
