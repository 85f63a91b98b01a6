"""A table of measurements, whose headings are those of steps.csv. What could be read in two ways is refused."""

import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...models.waveforms.tables import numbers_in, read_text
from ...output.job import COLUMNS
from ...warning_classes import FileWarning, warn
from ..columns import Column
from ..format.keys import key_of, number_at
from ..format.schema import Description
from ..format.tables import Key, nearest
from ..format.units import TIME, Dimension, Quantity
from ..ranks import on_first_rank, say

GAP = re.compile(r"|-+|–|—|\?|nan|n/?a|null|none|#n/a|#nv", re.IGNORECASE)
NOTE = re.compile(r'\s*"?(#(?!N/A|NV)|%|//)')


@dataclass
class Series:
    """One result's measurements, in the unit of its heading. Gaps are NaN."""

    name: str
    unit: str
    values: np.ndarray


@dataclass
class Measured:
    """Attributes: `conditions` has the values that some of the case's keys had in each row, in the case's units."""

    path: Path
    lines: list[int]
    times: np.ndarray | None
    series: list[Series]
    conditions: dict[Key, np.ndarray]

    @property
    def table(self) -> np.ndarray:
        return np.column_stack([series.values for series in self.series])

    def experiments(self) -> dict[tuple[float, ...], list[int]]:
        """The rows that share their conditions."""
        rows: dict[tuple[float, ...], list[int]] = {}
        for row in range(len(self.lines)):
            rows.setdefault(tuple(float(values[row]) for values in self.conditions.values()), []).append(row)
        return rows

    def require_times_within(self, end: float, words: str, advice: str) -> None:
        assert self.times is not None
        if len(outside := np.flatnonzero((self.times < 0) | (self.times > end * (1 + 1e-6)))):
            time, others = self.times[outside[0]], f", as do {len(outside) - 1} more" * (len(outside) > 1)
            hint = " If they are in milliseconds, head them time (ms)." * bool(
                10 * end < self.times.max() <= 1001 * end
            )
            raise ValueError(
                f"{self.path}, line {self.lines[outside[0]]}: the time {time:g} s lies outside {words}, which is from "
                f"0 to {end:g} s{others}.{hint} {advice}"
            )


def read_measured(path: Path, case: Description, columns: list[Column]) -> Measured:
    """Collective."""
    text = on_first_rank(lambda: _text_of(path))
    try:
        return _parsed(path, text, case, columns)
    except ValueError as error:
        raise ValueError(f"Cannot read the measurements {path}: {error}") from None


def _text_of(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"There is no table of measurements {path}.")
    text = read_text(path)
    # Units have letters such as µ, which a spreadsheet on Windows saves in its own way.
    return path.read_bytes().decode("cp1252", errors="replace") if "\ufffd" in text else text


def _rows(text: str) -> list[tuple[int, list[str]]]:
    lines = [(n, line) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip(' \t,;"\x1a')]
    lines = [(n, line) for n, line in lines if not NOTE.match(line) and not re.fullmatch(r"sep=.", line)]
    if len(lines) < 2:
        raise ValueError("it needs a row of headings, and then at least one of numbers.")
    unquoted = re.sub(r'"[^"]*"', "", lines[0][1])
    mark = next((mark for mark in ";\t" if mark in unquoted), ",")
    try:
        rows = [(n, next(csv.reader([line], delimiter=mark, skipinitialspace=True))) for n, line in lines]
    except csv.Error as error:
        raise ValueError(f"it is no table of text ({error}). Save it as CSV.") from None
    return [(n, [word.strip().replace("−", "-") for word in words]) for n, words in rows]


def _split(heading: str, names: Iterable[str]) -> tuple[str, str]:
    """The name, and the unit in brackets after it. Either may have brackets of its own."""
    heading = " ".join(heading.split())
    for name in sorted(names, key=len, reverse=True):
        if found := re.fullmatch(rf"{re.escape(name)}(?: ?[(\[](.+)[)\]])?", heading, re.IGNORECASE):
            return name, (found[1] or "").strip()
    found = re.fullmatch(r"(.*?)(?: ?\((.+)\)| \[(.+)\])", heading)
    return (found[1], (found[2] or found[3]).strip()) if found else (heading, "")


def _parsed(path: Path, text: str, case: Description, columns: list[Column]) -> Measured:
    (_, headings), *rows = _rows(text)
    while headings and not headings[-1]:
        headings.pop()
    for line, words in rows:
        if any(words[len(headings) :]) or len(words) < len(headings):
            raise ValueError(
                f"line {line} has {len(words)} cells under {len(headings)} headings. Leave a gap as an empty cell, and "
                "with decimal commas part the cells by semicolons."
            )
    known = {column.name: column for column in columns}
    named = [_split(heading, [*known, *COLUMNS]) for heading in headings]
    if twice := [name for name, _ in named if sum(name == other for other, _ in named) > 1]:
        raise ValueError(f'two columns are headed "{twice[0]}". Put repeated measurements in further rows.')
    for name, _ in named:
        if name not in (*known, *COLUMNS) and not re.fullmatch(r"[a-z_]+[.\[]\S+", name):
            raise ValueError(f'the case has no result "{name[:60]}". {nearest(name, ["time", *known])}')
    is_there = np.array([[not GAP.fullmatch(word) for word in words[: len(headings)]] for _, words in rows])
    table, lines = np.full(is_there.shape, np.nan), [line for line, _ in rows]
    table[is_there] = numbers_in([(rows[i][0], [rows[i][1][j]]) for i, j in np.argwhere(is_there)], text, 1)[:, 0]
    measured = Measured(path, lines, None, [], {})
    for (name, unit), values in zip(named, table.T, strict=True):
        try:
            _add_column(measured, case, known.get(name), name, unit, values)
        except ValueError as error:
            raise ValueError(f'in the column "{name}", {error}') from None
    if not measured.series:
        raise ValueError(f"it has no column of results. {nearest('?', known)}")
    if case.time and measured.times is None:
        raise ValueError('the case runs in time, so it needs a column "time (s)".')
    return measured


def _add_column(
    measured: Measured, case: Description, column: Column | None, name: str, unit: str, values: np.ndarray
) -> None:
    gaps = [measured.lines[row] for row in np.flatnonzero(np.isnan(values))]
    if column is not None:
        _require_unit(unit, Dimension(name, f"1 {column.unit}"))
        if len(gaps) == len(values):
            raise ValueError("every cell is empty.")
        if gaps:
            lines = ", ".join(map(str, gaps[:5])) + ", …" * (len(gaps) > 5)
            message = (
                f'{measured.path} has {len(gaps)} gap(s) in "{name}", in line(s) {lines}. The fit leaves them out.'
            )
            warn(message, FileWarning)
        if (factor := Quantity(1, unit).to(column.unit)) != 1:
            say(f'"{name}" is measured in {unit}, of which one is {factor:.6g} {column.unit}.')
        measured.series.append(Series(name, unit, values))
    elif name in COLUMNS and (name != "time" or not (case.time or np.any(values))):
        return
    elif gaps:
        raise ValueError(f"line {gaps[0]} has a gap, but only a result may have one.")
    elif name == "time":
        if not case.time:
            raise ValueError("there are times, but the case is steady. Give it a [time] table, or delete them.")
        measured.times = values * Quantity(1, TIME.unit(unit or "s")).to("s")
    elif isinstance(like := number_at(case, key := key_of(name)), Quantity):
        _require_unit(unit, Dimension(name, str(like)))
        measured.conditions[key] = np.array([Quantity(value, unit).to(like.unit) for value in values])
    elif unit:
        raise ValueError(f"there is the unit {unit}, but that key has none.")
    else:
        measured.conditions[key] = values


def _require_unit(unit: str, dimension: Dimension) -> None:
    if not unit:
        raise ValueError(
            f'the heading has no unit. Write it as "{dimension.name} ({dimension.example.partition(" ")[2]})".'
        )
    dimension.unit(unit)
