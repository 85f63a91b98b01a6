"""A solver's PETSc options: the command line's, over the script's, over a preset's."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import flatten_parameters

from ...preconditioners.core.options import default_options, names_under
from ...warning_classes import SolverWarning, warn
from .default_options import FACTORISATIONS

SolverParameters: TypeAlias = str | Mapping[str, Any] | None
"""A preset's name, or PETSc options as Firedrake takes them, which may name a preset under the key "preset"."""
SOLVER_OPTIONS = ("ksp_", "pc_", "mat_", "fieldsplit_", "mg_", "sub_")
HELPERS = ("elastic_", "patch_", "coarse_")
"""The further prefixes of solvers that may be made after the main one's first solve."""


class SolverOptions:
    """They stand in PETSc's database only while the solver works.

    Args:
        appctx: The user's data for Python preconditioners.

    Attributes:
        preset: "direct", "iterative" or "uzawa". It is None until one is named or chosen, or if the options need none.
        given: The script's options.
        chosen: Those and the command line's.
        values: The options in force.
        expected: Those that must be used. A warning lists any that the first solve left unused.
    """

    def __init__(
        self, parameters: SolverParameters = None, prefix: str | None = None, appctx: dict[str, Any] | None = None
    ) -> None:
        parameters = {"preset": parameters} if isinstance(parameters, str) else parameters
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"solver_parameters must be a preset's name or a dict, but is {parameters!r}.")
        given = {key: _as_text(value) for key, value in flatten_parameters(dict(parameters or {})).items()}
        # Every solve is linear already, and scripts written for Firedrake's solvers often say so.
        if given.get("snes_type") == "ksponly":
            del given["snes_type"]
        self.preset = given.pop("preset", "direct" if given.get("pc_type") in FACTORISATIONS else None)
        if self.preset not in ("direct", "iterative", "uzawa", None):
            raise ValueError(f"Unknown preset {self.preset!r}. Choose 'direct', 'iterative' or 'uzawa'.")
        self.prefix = prefix = f"{prefix.removesuffix('_')}_" if prefix else ""
        typed = {k.removeprefix(prefix): v for k, v in PETSc.Options().getAll().items() if k.startswith(prefix)}
        self.given, self.chosen, self.appctx = given, given | typed, dict(appctx or {})
        # With no prefix, the command line also holds the options of PETSc itself and of other solvers.
        own = {key: value for key, value in typed.items() if prefix or key.startswith(SOLVER_OPTIONS)}
        self.values = {key: self.chosen[key] for key in given} | own
        self.expected = {*given, *(key for key in own if not key.startswith(HELPERS))} - {"mat_type"}
        self._overruled: set[str] = set()
        self._parts: dict[str, SolverOptions] = {}

    def take(self, start: str) -> "SolverOptions":
        """Hand the options that start so to a solver of their own, for which that is a further prefix."""
        given = {key.removeprefix(start): self.given.pop(key) for key in [*self.given] if key.startswith(start)}
        for key in [key for key in self.values if key.startswith(start)]:
            del self.values[key]
            self.expected.discard(key)
        return self.beside(start, given)

    def beside(self, start: str, parameters: SolverParameters) -> "SolverOptions":
        """Those of a solver with a further prefix, which gets none of the script's options."""
        self._parts[start] = SolverOptions(parameters, self.prefix + start, self.appctx)
        return self._parts[start]

    def in_full(self) -> dict[str, Any]:
        """The options in force, and those of the solvers beside this one, by their names on the command line."""
        own = {self.prefix + key: value for key, value in self.values.items()}
        return own | {key: value for part in self._parts.values() for key, value in part.in_full().items()}

    def suggest(self, defaults: Mapping[str, Any]) -> None:
        """Set those that the user has not."""
        self.values |= {key: self.chosen.get(key, value) for key, value in flatten_parameters(dict(defaults)).items()}

    def overrule(self, key: str, value: Any) -> None:
        """Replace one of the user's options, or with None withdraw it."""
        self._overruled.add(key)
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
    def inserted(self, comm: MPI.Comm) -> Iterator[None]:
        """Put them in the database. At the end of the first such block, warn of those that PETSc did not read."""
        database = PETSc.Options(self.prefix)
        hidden = {key: database.getString(key, "") for key in self._overruled if database.hasName(key)}
        try:
            for key in hidden:
                del database[key]
            with default_options(self.prefix, self.values):
                yield
                unread = [key for key in self.expected if not PETSc.Options().used(self.prefix + key)]
                # PETSc takes a deprecated option out of the database when it reads it.
                unused = sorted(self.prefix + key for key in unread if key.lower() in names_under(self.prefix))
        except PETSc.Error as error:
            # An error in a Python callback says more than PETSc's wrapper round it.
            raise error.__cause__ or error from None
        finally:
            for key, value in hidden.items():
                database[key] = value
                # Reading it keeps PETSc from listing it as unused at the end.
                database.getString(key, "")
        was_first, self.expected = bool(self.expected), set()
        # On every rank, so that none is left waiting if warnings are errors.
        if was_first and (unused := comm.bcast(unused)):
            warn(f"PETSc did not use these solver options: {', '.join(unused)}.", SolverWarning)


def _as_text(value: Any) -> Any:
    """PETSc's own solvers read a list only as words with commas between them."""
    is_list = isinstance(value, tuple | list) and all(isinstance(item, str | int | float) for item in value)
    return ",".join(map(str, value)) if is_list else value


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"{number} {name}" for number, name in enumerate(names))
