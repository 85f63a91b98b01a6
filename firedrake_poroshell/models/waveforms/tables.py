"""Two columns of numbers, as people save them. What could be read in two ways is refused."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
SHEET_ERROR = r"#(?:N/[AD]|NV|[A-ZÀ-Ý/0¡¿]+[!?]|#+(?=[,;]\s*[-+.\d]))(?=\s*(?:[,;\"]|$)|\s+[-+.\d#])"
"""What a spreadsheet puts in a cell that it cannot compute or show, such as #N/A or #DIV/0!."""
COMMENT = re.compile(rf"({SHEET_ERROR})|(?:#|%|//).*")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""Its mark may be a decimal one, or part the thousands."""
LARGEST = 2**28
Row = tuple[int, list[str]]
"""A line's number, and its words."""


def read_text(path: Path) -> str:
    if path.stat().st_size > LARGEST:
        raise ValueError(f"it has over {LARGEST} bytes, which is too many for a table.")
    return _decoded(path.read_bytes())


def table_in(text: str) -> tuple[np.ndarray, np.ndarray]:
    """The times, which increase, and the values."""
    headings, rows = pairs_in(text)
    rows = _without_counts(rows)
    _require_no_row_among(headings, rows)
    table = _numbers(rows)
    _require_no_thousands(rows, text)
    return checked_table(table, [f"line {line}" for line, _ in rows])


def numbers_in(rows: list[Row], text: str, width: int = 2) -> np.ndarray:
    """Some rows of a text, each of which must have so many finite numbers."""
    for line, words in rows:
        if wrong := [word for word in words if not NUMBER.fullmatch(word)]:
            raise ValueError(f"line {line} has {wrong[0][:30]!r}, which is not a number.")
        if len(words) != width:
            raise ValueError(f"line {line} has {len(words)} number(s), but must have {width}.")
    table = _numbers(rows, width)
    _require_no_thousands(rows, text)
    if not (is_finite := np.isfinite(table).all(axis=1)).all():
        raise ValueError(f"line {rows[is_finite.argmin()][0]} is not finite.")
    return table


def checked_table(table: np.ndarray, places: list[str]) -> tuple[np.ndarray, np.ndarray]:
    if len(table) < 2:
        raise ValueError("it needs at least two rows, each of a time and a value.")
    if not (is_finite := np.isfinite(table).all(axis=1)).all():
        raise ValueError(f"{places[is_finite.argmin()]} is not finite.")
    times, values = table.T
    if not (rises := np.diff(times) > 0).all():
        i = int(rises.argmin()) + 1
        raise ValueError(f"the times must increase, but {places[i]} has {times[i]:g} after {times[i - 1]:g}.")
    return times.copy(), values.copy()


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data:
        return data.decode("utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le")
    # Only a title can hold other letters, and it is not read.
    return data.decode("utf-8-sig", errors="replace")


def _words(line: str) -> list[str]:
    spaced = line.split() if "," not in line or NUMBER.match(line.strip(' \t"−')) else []
    if ";" in line:
        words = line.split(";")
    elif len(spaced) > 1 and not any(word.startswith(",") or word.endswith(",") for word in spaced):
        words = spaced
    else:
        words = next(csv.reader([line], skipinitialspace=True), [])
    words = [word.strip().strip('"').strip().replace("−", "-") for word in words]
    while words and not words[-1]:
        words.pop()
    return words


def _lines(text: str) -> list[str]:
    """Without their comments."""
    return [COMMENT.sub(r"\1", line[:1000]) for line in re.split(r"\r\n|\r|\n", text)]


def rows_in(text: str) -> list[Row]:
    """Those that are not empty."""
    return [(line, words) for line, words in enumerate(map(_words, _lines(text)), 1) if words]


def pairs_in(text: str) -> tuple[list[Row], list[Row]]:
    """Any title and headings, and the rows of two numbers after them."""
    headings: list[Row] = []
    rows: list[Row] = []
    for line, words in rows_in(text):
        are_numbers = [bool(NUMBER.fullmatch(word)) for word in words]
        # A row with a slip in it must not pass for a heading.
        is_heading = not rows and not (len(words) == 2 and any(are_numbers) and _looks_numeric(words))
        if is_heading and not all(are_numbers):
            headings.append((line, words))
            continue
        if not all(are_numbers):
            raise ValueError(f"line {line} has {words[are_numbers.index(False)][:30]!r}, which is not a number.")
        if len(words) != 2:
            raise ValueError(
                f"line {line} has {len(words)} number(s), but must have a time and a value. "
                "With decimal commas, part the two by a semicolon or a tab."
            )
        rows.append((line, words))
    return headings, rows


def _looks_numeric(words: list[str]) -> bool:
    return all(re.fullmatch(r"|[-+.#?].*|.*\d.*|nan|inf|n/?a|null|none", word, re.IGNORECASE) for word in words)


def _require_no_row_among(headings: list[Row], rows: list[Row]) -> None:
    """A title may start with a number too, but hardly with a time that comes before the first."""
    for line, words in headings if rows else ():
        if NUMBER.fullmatch(words[0]) and number_of(words[0]) < number_of(rows[0][1][0]):
            word = next(word for word in words if not NUMBER.fullmatch(word))
            raise ValueError(
                f"line {line} has {word[:30]!r}, which is not a number. Put a # before it if it is a note, or before "
                "the line if that is a title."
            )


def _require_no_thousands(rows: list[Row], text: str) -> None:
    """One number such as 0,25 shows that its mark is a decimal one. So is a point, unless semicolons part the rows."""
    lines = _lines(text) if ";" in text else []
    has_semicolons = bool(lines) and any(";" in lines[line - 1] for line, _ in rows)
    for mark, name in {",": "comma", ".": "point"}.items():
        marked = [(line, word) for line, words in rows for word in words if mark in word]
        if marked and (mark == "," or has_semicolons) and all(GROUPED.fullmatch(word) for _, word in marked):
            line, word = marked[0]
            raise ValueError(
                f"line {line} has {word}, whose {name} is ambiguous. Write {word.replace(mark, '')} if it parts the "
                f"thousands, and so in every row, or {word}0 if it is a decimal {name}."
            )


def _without_counts(rows: list[Row]) -> list[Row]:
    """svMultiPhysics starts with the numbers of rows and of Fourier modes."""
    if len(rows) < 3 or not all(word.isdecimal() for word in rows[0][1]):
        return rows
    line, count, next_time = rows[0][0], int(rows[0][1][0]), _numbers(rows[1:2])[0, 0]
    if count == len(rows) - 1 and next_time > count:
        raise ValueError(f"line {line} could be the first time, or the number of rows. Write a time as {count}.0.")
    if count != len(rows) - 1 and next_time < count:
        raise ValueError(f"line {line} is out of order, or counts {count} rows where {len(rows) - 1} follow.")
    return rows[1:] if count == len(rows) - 1 else rows


def _numbers(rows: list[Row], width: int = 2) -> np.ndarray:
    first = [next((line for line, words in rows if mark in "".join(words)), 0) for mark in ".,"]
    if all(first):
        raise ValueError(f"line {first[0]} has a decimal point and line {first[1]} a comma, so a comma is ambiguous.")
    return np.array([[number_of(word) for word in words] for _, words in rows]).reshape(-1, width)


def number_of(word: str) -> float:
    return float(word.lower().replace(",", ".").replace("d", "e"))
