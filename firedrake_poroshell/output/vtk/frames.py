"""The files of one ParaView series: a frame for each time, and the index that lists them. Only the first rank uses it.

A frame ends with a comment that gives its time, so the index can always be rebuilt. Frames of earlier releases have no
such stamp, and only the index dates them.
"""

import math
import os
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from ...mesh_files.sources import without_editor_marks
from ..files import naming, write_text

HEADER = '<?xml version="1.0" ?>\n<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n<Collection>\n'
FOOTER = "</Collection>\n</VTKFile>\n"
STAMP = re.compile(rb"</VTKFile>\s*<!-- time (\S+) -->\s*\Z")


def pieces_of(index: Path) -> dict[int, list[Path]]:
    """The data files of a series, by the number of their frame."""
    pieces = defaultdict(list)
    for path in sorted(index.with_suffix("").glob("*")):
        if (number := _number(index, path.name)) is not None:
            pieces[number].append(path)
    return dict(pieces)


def _number(index: Path, name: str) -> int | None:
    match = re.fullmatch(rf"{index.stem}_([0-9]+)(_[0-9]+)?\.p?vtu", name)
    return int(match[1]) if match else None


def _ending(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 100, 0))
        return file.read()


def _is_whole(path: Path) -> bool:
    return path.is_file() and b"</VTKFile>" in _ending(path)


class Frames:
    """A series that starts with no frames, until `recover` finds those that the folder has.

    Attributes:
        next_number: The number for a new frame, which no file has that must be kept.
    """

    def __init__(self, index: Path) -> None:
        self.index, self.next_number = index, 0
        self._entries: list[tuple[float, str]] = []

    def lacks(self, time: float) -> bool:
        return not self._entries or self._entries[-1][0] < time

    @property
    def is_empty(self) -> bool:
        return not self._entries

    def add(self, path: Path, time: float) -> None:
        """Stamp and list a frame that every rank has finished."""
        with naming(path), path.open("a", encoding="ascii") as file:
            file.write(f"<!-- time {time!r} -->\n")
        self._list([*self._entries, (time, path.name)])
        self.next_number += 1

    def prepare(self) -> None:
        """Make sure of the folder for the frames, and of an index that Firedrake can parse."""
        self.index.with_suffix("").mkdir(parents=True, exist_ok=True)
        if not _is_whole(self.index):
            self._list(self._entries)

    def _list(self, entries: list[tuple[float, str]]) -> None:
        lines = (f'<DataSet timestep="{time!r}" file="{self.index.stem}/{name}" />\n' for time, name in entries)
        write_text(self.index, HEADER + "".join(lines) + FOOTER)
        self._entries = entries

    def recover(self, time: float) -> list[str]:
        """List the frames up to a time, and delete only those known to be later. Returns what to warn of."""
        pieces = pieces_of(self.index)
        if not pieces and not self.index.exists():
            return []
        dated = self._listed(time) | self._stamped(pieces)
        later = {number for number, (own, _) in dated.items() if own > time}
        # Numbers grow with time, so an undated frame is later too if it follows one that has reached the time.
        reached = min((number for number, (own, _) in dated.items() if own >= time), default=math.inf)
        later |= {number for number in pieces if number > reached and number not in dated}
        if pieces and (last := max(pieces)) not in dated and self._was_interrupted(last):
            later.add(last)

        kept = sorted(entry for number, entry in dated.items() if number not in later)
        # The files go first, since the index may be all that dates them.
        for number in sorted(later, reverse=True):
            for path in pieces.get(number, []):
                path.unlink()
        self._list(kept)
        self.next_number = 1 + max((pieces.keys() | dated.keys()) - later, default=-1)

        remarks, folder = [], self.index.with_suffix("")
        if undated := sorted(pieces.keys() - dated.keys() - later):
            remarks.append(
                f"{self.index} does not list {len(undated)} frame(s) in {folder}, from {pieces[undated[0]][0].name} "
                "on, and they do not give their own times. They are kept, but are not part of the series."
            )
        if lost := [name for _, name in kept if not _is_whole(folder / name)]:
            remarks.append(f"{self.index} lists {len(lost)} file(s) that are missing or cut short, from {lost[0]} on.")
        return remarks

    def _listed(self, time: float) -> dict[int, tuple[float, str]]:
        """Whatever entries can still be read in the index. A tool that saved it again may have rounded the times."""
        text = without_editor_marks(self.index.read_bytes()).decode(errors="replace") if self.index.exists() else ""
        listed = {}
        for entry in re.findall(r"<DataSet\s[^<>]*>", text):
            attributes = {key: value for key, _, value in re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", entry)}
            name = re.split(r"[/\\]", attributes.get("file", ""))[-1]
            with suppress(KeyError, ValueError):
                own = float(attributes["timestep"])
                if (number := _number(self.index, name)) is not None and math.isfinite(own):
                    listed[number] = (time if math.isclose(own, time, rel_tol=1e-9) else own, name)
        return listed

    def _main_files(self, number: int) -> list[Path]:
        """The two names that the index may list for a frame: a .pvtu over pieces, or a single .vtu."""
        return [self.index.with_suffix("") / f"{self.index.stem}_{number}.{suffix}" for suffix in ("pvtu", "vtu")]

    def _stamped(self, pieces: dict[int, list[Path]]) -> dict[int, tuple[float, str]]:
        stamped = {}
        for number, paths in pieces.items():
            for path in (path for path in self._main_files(number) if path in paths):
                with suppress(ValueError):
                    if stamp := STAMP.search(_ending(path)):
                        stamped[number] = (float(stamp[1]), path.name)
        return stamped

    def _was_interrupted(self, number: int) -> bool:
        """Whether an unlisted frame was never finished. That is certain only if the index is undamaged."""
        return _is_whole(self.index) and not any(map(_is_whole, self._main_files(number)))
