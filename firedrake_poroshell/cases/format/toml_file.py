"""A case's TOML text: reading it, finding a key's line, and writing it with comments."""

import tomllib
from bisect import bisect_left
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Table as TomlTable

from .tables import Key, Table, plain

LARGEST = 2**18
INLINE = (
    "size",
    "flow",
    "pressure",
    "thickness",
    "stiffness",
    "myocardial_pressure",
    "inner_conductance",
    "outer_conductance",
    "permeance",
)
"""Keys that hold a quantity, or a short table in its place."""


def read_text(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"There is no case file {path}. `poroshell init` writes one.")
    if path.stat().st_size > LARGEST:
        raise ValueError(f"{path} is too long for a case file. If it is a mesh, give it to `poroshell init`.")
    try:
        return path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not in UTF-8, as TOML must be. Save it so.") from None


def parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = 'Text and values with units go in straight quotes, as in size = "0.4 mm", and a key is given once.'
        raise ValueError(f"{path} is not TOML: {error}. {hint}") from None


def line_of(text: str, key: Key) -> int | None:
    """Where a key is set, or else the nearest table above it. No parser keeps that, so beginnings are parsed."""
    lines = text.split("\n")

    def depth(count: int) -> int:
        """How much of the key is there once the statement on that line has ended."""
        value: Any = {}
        for end in range(count, len(lines) + 1):
            with suppress(tomllib.TOMLDecodeError):
                value = tomllib.loads("\n".join(lines[:end]))
                break
        for found, part in enumerate(key):
            try:
                value = value[part]
            except (LookupError, TypeError):
                return found
        return len(key)

    return bisect_left(range(len(lines) + 1), deepest, key=depth) if (deepest := depth(len(lines))) else None


def as_text(case: Table, folder: Path, heading: list[str], notes: dict[Key, str]) -> str:
    """With the comments of the schema, or those in `notes`. Repeated tables have the schema's only once."""
    document, explained = tomlkit.document(), set()
    for line in heading:
        document.add(tomlkit.comment(_one_line(line)) if line else tomlkit.nl())

    def comment(owner: Table, key: Key) -> str:
        general = tuple(part for part in key if isinstance(part, str))
        usual = "" if general in explained else type(owner).model_fields[general[-1]].description or ""
        explained.add(general)
        return _one_line(notes.get(key, usual))

    def filled(into: Any, owner: Table, key: Key) -> Any:
        for name, value in plain(owner, folder).items():
            held, item = getattr(owner, name), tomlkit.item(value)
            if isinstance(held, list) and held and isinstance(held[0], Table) and name not in INLINE:
                item = tomlkit.aot()
                for number, each in enumerate(held):
                    item.append(filled(table(comment(owner, (*key, name, number))), each, (*key, name, number)))
            elif isinstance(held, Table) and name not in INLINE:
                item = filled(table(comment(owner, (*key, name))), held, (*key, name))
            else:
                item = _inline(value) if name in INLINE else item
                _remark(item, comment(owner, (*key, name)))
            into.add(name, item)
        return into

    def table(remark: str) -> TomlTable:
        return _remark(tomlkit.table(is_super_table=False), remark)

    return tomlkit.dumps(filled(document, case, ()))


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        (item := tomlkit.inline_table()).update(value)
        return item
    if isinstance(value, list):
        (items := tomlkit.array()).extend(map(_inline, value))
        return items
    return tomlkit.item(value)


def _remark(item: Any, text: str) -> Any:
    if text:
        item.trivia.comment_ws, item.trivia.comment = "  ", f"# {text}"
    return item


def _one_line(text: str) -> str:
    """A name from another file must not end the comment that quotes it."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
