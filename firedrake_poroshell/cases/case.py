"""A case in Python."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from pydantic import PrivateAttr, ValidationError

from ..output.files import write_text
from ..solvers.state import State
from .columns import columns_of
from .domain import mesh_of, require_files
from .estimate import Estimate, estimate
from .fit.fitting import FitResult, fit
from .format import toml_file
from .format.rules import verify
from .format.schema import VERSION, Description
from .format.tables import Fault, first_fault, plain
from .problem import Problem
from .ranks import on_first_rank
from .run import end_of, run

File = str | os.PathLike[str]


class Case(Description):
    """A vessel, a filter or a shell in contact, as a case file gives it. docs/cases.md lists the keys.

    Each table is an attribute, and is given as a dict. A value with a unit is given as text, such as "120 mmHg", and is
    then held with its `number`, its `unit`, and a method `to` that takes another unit. Assignments are checked too.
    Paths that are given in Python are relative to the working directory. The methods are collective.

    Args:
        version: That of the format.
        title: The report's heading.
        mesh: The file, the unit of its lengths, and how to fill a surface.
        fluid, outer_fluid: The fluids inside and outside the wall, with their inlets and outlets.
        wall: The shell, with its material, pores and supports.
        solutes, obstacles: Lists of those tables.
        time: The step, and the period or the end. Without it the case is steady.
        solver: A preset, and PETSc options.
        output: Fields for ParaView, units for the table and the report, sections, regions and probes.
        fit: The values that `fit_to` may change, with their bounds.

    Raises:
        ValueError: If a key is unknown or missing, or a value has the wrong type, dimension or sign.
    """

    _source: tuple[Path, str] | None = PrivateAttr(None)

    @classmethod
    def read(cls, path: File) -> Self:
        """The case in the TOML file `path`. A ValueError names the line of a fault, and an OSError the file."""
        path = Path(path)
        text = on_first_rank(lambda: toml_file.read_text(path))
        tables = toml_file.parse(text, path)
        with blaming((path, text)):
            case = cls.model_validate({"title": path.stem} | tables, context={"folder": path.parent})
            if "version" not in tables:
                raise Fault((), f"The first line of a case file must be: version = {VERSION}")
            verify(case)
        case._source = path, text
        return case

    def write(self, path: File, *, overwrite: bool = False) -> None:
        """Write the TOML file `path`, with the usual comments. OSError if it exists, unless `overwrite` is set."""
        write_case(self._verified(), Path(path), overwrite, [], {})

    def check(self, *, until: float | None = None) -> Estimate:
        """Build the model without solving it, and give the rough `seconds` and `gigabytes` of a run up to `until`.

        Raises a ValueError for any fault that it finds, such as a missing file or face.
        """
        with blaming(self._source):
            case = self._verified()
            until = end_of(case, until)
            require_files(case)
            columns_of(problem := Problem(case, mesh_of(case)))
            return estimate(problem, until)

    def run(
        self, output: File = "results", *, until: float | None = None, resume: bool = False, overwrite: bool = False
    ) -> State:
        """Solve, write the results and the report, and return the last state, in the mesh's lengths, Pa and seconds.

        Args:
            output: The folder.
            until: The end, in seconds, in place of the case's own.
            resume, overwrite: As for a `Job`, whose signals and errors apply too.
        """
        with blaming(self._source):
            return run(self._verified(), Path(output), until, resume, overwrite)

    def fit_to(
        self,
        measured: File,
        output: File = "fit",
        *,
        until: float | None = None,
        resume: bool = False,
        overwrite: bool = False,
    ) -> FitResult:
        """Fit the values that the table `fit` lists, and write fitted.toml and the report fit.html.

        Args:
            measured: A table whose headings are those of steps.csv, in any units.
            output: The folder.
            until: The end, in seconds, in place of the case's own. With neither, the times are those of one period.
            resume: Carry on from the runs that the folder has.
            overwrite: Replace an earlier fit.
        """
        with blaming(self._source):
            result = fit(self._verified(), Path(measured), Path(output), until, resume, overwrite)
        result.case = type(self).model_validate(plain(result.case, Path.cwd()), context={"folder": Path.cwd()})
        return result

    def _verified(self) -> Description:
        """A copy in which tables that were added to lists have been checked too."""
        with blaming(None):
            case = Description.model_validate(plain(self, Path.cwd()), context={"folder": Path.cwd()})
        verify(case)
        return case


def require_new(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists already. Choose another name, or ask to overwrite it.")


def write_case(case: Description, path: Path, overwrite: bool, heading: list[str], notes: dict[Any, str]) -> None:
    def write() -> None:
        require_new(path, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, toml_file.as_text(case, path.parent, heading, notes))

    case.version = VERSION
    on_first_rank(write)


@contextmanager
def blaming(source: tuple[Path, str] | None) -> Iterator[None]:
    """Give a fault its file and line."""
    try:
        yield
    except (ValidationError, Fault) as error:
        fault = first_fault(error) if isinstance(error, ValidationError) else error
        if source is None:
            raise fault from None
        line = toml_file.line_of(source[1], fault.key)
        raise ValueError(f"{source[0]}{f', line {line}' if line else ''}: {fault}") from fault.__cause__
