"""The numbers in one section of a file, text or binary, read in order and never beyond the section's end."""

import warnings
from abc import ABC, abstractmethod

import numpy as np

from .contents import MeshFileError

Layout = list[tuple[str, int]]
"""The fields of a record: for each, its C type ("int", "size", "float" or "double") and how many values it has."""


class Numbers(ABC):
    def __init__(self, section: str) -> None:
        self.section, self.position = section, 0

    @abstractmethod
    def room(self, layout: Layout) -> int:
        """How many records the rest of the section can hold."""

    @abstractmethod
    def _read(self, layout: Layout, count: int) -> list[np.ndarray]: ...

    @abstractmethod
    def leading_count(self) -> int:
        """The count that opens a section, which in Gmsh's version 2 is text even in a binary file."""

    @abstractmethod
    def exhausted(self) -> bool: ...

    def fault(self, problem: str) -> MeshFileError:
        return MeshFileError(f"its {self.section} section {problem}. The file is corrupt.")

    def require_room(self, layout: Layout, count: int, what: str) -> None:
        """Check a count from the file before anything of that size is made."""
        if not 0 <= count <= self.room(layout):
            raise self.fault(f"claims {count} {what}, but has room for {self.room(layout)}")

    def records(self, layout: Layout, count: int, what: str = "more entries") -> list[np.ndarray]:
        """One array per field, with a row for each record."""
        self.require_room(layout, count, what)
        return self._read(layout, count)

    def array(self, kind: str, count: int, what: str = "more values") -> np.ndarray:
        return self.records([(kind, 1)], count, what)[0][:, 0]

    def integers(self, kind: str, count: int) -> list[int]:
        return self.array(kind, count).tolist()

    def counted(self, kind: str) -> list[int]:
        """A list that is preceded by its length."""
        return self.integers(kind, *self.integers("size", 1))

    def finish(self) -> None:
        if not self.exhausted():
            raise self.fault("holds more than its counts say")


class TextNumbers(Numbers):
    def __init__(self, section: str, body: bytes) -> None:
        super().__init__(section)
        try:
            with warnings.catch_warnings():
                # Older versions of NumPy only warn about text that is not a number.
                warnings.simplefilter("error", DeprecationWarning)
                self._values = np.fromstring(body.strip(), sep=" ")
        except (ValueError, DeprecationWarning):
            raise self.fault(f"has {_first_word_that_is_no_number(body)!r} where a number belongs") from None

    def room(self, layout: Layout) -> int:
        return (len(self._values) - self.position) // sum(width for _, width in layout)

    def _read(self, layout: Layout, count: int) -> list[np.ndarray]:
        stride = sum(width for _, width in layout)
        table = self._values[self.position : self.position + count * stride].reshape(count, stride)
        self.position += count * stride
        fields = []
        for kind, width in layout:
            values, table = table[:, :width], table[:, width:]
            fields.append(values if kind == "double" else self._whole(values))
        return fields

    def _whole(self, values: np.ndarray) -> np.ndarray:
        whole = (np.abs(values) < 2**53) & (values == np.floor(values))
        if not whole.all():
            raise self.fault(f"has {values[~whole][0]} where an integer belongs")
        return values.astype(np.int64)

    def rest(self) -> np.ndarray:
        return self.array("double", self.room([("double", 1)]))

    def leading_count(self) -> int:
        return self.integers("int", 1)[0]

    def exhausted(self) -> bool:
        return self.position == len(self._values)


class BinaryNumbers(Numbers):
    def __init__(self, section: str, body: bytes | memoryview, byte_order: str, size_bytes: int) -> None:
        super().__init__(section)
        self._body = body
        codes = {"int": "i4", "size": f"i{size_bytes}", "float": "f4", "double": "f8"}
        self._types = {kind: np.dtype(byte_order + code) for kind, code in codes.items()}

    def _stride(self, layout: Layout) -> int:
        return sum(self._types[kind].itemsize * width for kind, width in layout)

    def room(self, layout: Layout) -> int:
        return (len(self._body) - self.position) // self._stride(layout)

    def _read(self, layout: Layout, count: int) -> list[np.ndarray]:
        stride = self._stride(layout)
        table = np.frombuffer(self._body, np.uint8, count * stride, self.position).reshape(count, stride)
        self.position += count * stride
        fields = []
        for kind, width in layout:
            size = self._types[kind].itemsize * width
            values, table = table[:, :size].copy().view(self._types[kind]), table[:, size:]
            fields.append(values.astype(float if kind in ("float", "double") else np.int64))
        return fields

    def leading_count(self) -> int:
        line, newline, _ = bytes(self._body[:32]).partition(b"\n")
        if not line.strip().isdigit():
            raise self.fault("does not start with a count")
        self.position = len(line + newline)
        return int(line)

    def exhausted(self) -> bool:
        return not bytes(self._body[self.position :]).strip()


def _first_word_that_is_no_number(body: bytes) -> str:
    for word in body.split():
        try:
            float(word.replace(b"_", b"?"))
        except ValueError:
            return word[:40].decode(errors="replace")
    return "text"
