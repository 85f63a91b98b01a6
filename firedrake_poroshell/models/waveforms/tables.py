"""Two columns of numbers, as people save them. What could be read in two ways is refused."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
COMMENT = re.compile(r"(#|%|//).*")
LARGEST = 2**28
Row = tuple[int, list[str]]
"""A line's number, and its words."""


def read_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The times, which increase, and the values."""
    if path.stat().st_size > LARGEST:
        raise ValueError(f"{path} has over {LARGEST} bytes, which is too many for a waveform.")
    try:
        rows = _without_counts(_rows(_decoded(path.read_bytes())))
        return checked_table(_numbers(rows), [f"line {line}" for line, _ in rows])
    except ValueError as error:
        raise ValueError(f"Cannot read the waveform {path}: {error}") from None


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
    spaced = line.split()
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


def _rows(text: str) -> list[Row]:
    """Those after any title and headings."""
    rows: list[Row] = []
    for line, content in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        words = _words(COMMENT.sub("", content)[:1000])
        are_numbers = [bool(NUMBER.fullmatch(word)) for word in words]
        # A row with a slip in it must not pass for a heading.
        is_heading = not rows and not (len(words) == 2 and any(are_numbers) and _looks_numeric(words))
        if not words or (is_heading and not all(are_numbers)):
            continue
        if not all(are_numbers):
            raise ValueError(f"line {line} has {words[are_numbers.index(False)][:30]!r}, which is not a number.")
        if len(words) != 2:
            raise ValueError(
                f"line {line} has {len(words)} number(s), but must have a time and a value. "
                "With decimal commas, part the two by a semicolon or a tab."
            )
        rows.append((line, words))
    return rows


def _looks_numeric(words: list[str]) -> bool:
    return all(re.fullmatch(r"|[-+.\d].*|nan|inf|n/?a", word, re.IGNORECASE) for word in words)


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


def _numbers(rows: list[Row]) -> np.ndarray:
    first = [next((line for line, words in rows if mark in "".join(words)), 0) for mark in ".,"]
    if all(first):
        raise ValueError(f"line {first[0]} has a decimal point and line {first[1]} a comma, so a comma is ambiguous.")
    plain = [[word.lower().replace(",", ".").replace("d", "e") for word in words] for _, words in rows]
    return np.array(plain, dtype=float).reshape(-1, 2)
