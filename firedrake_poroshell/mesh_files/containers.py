"""XML and HDF5, opened so that a file can neither swell without limit nor draw in anything from elsewhere."""

import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import h5py
import numpy as np

from .contents import MeshFileError
from .sources import expansion_limit, too_large

BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}
"""For any other, HDF5 would look for a plug-in to load."""


def scan_xml(
    data: bytes,
    start: Callable[[str, dict[str, str]], object],
    end: Callable[[str], object] | None = None,
    text: Callable[[str], object] | None = None,
) -> None:
    """Call these for each part of a document. An entity must be plain text, as XDMF's names of files are."""
    uses = Counter(re.findall(rb"&([^&;\s]{1,100});", data)) if b"ENTITY" in data else Counter()
    room = expansion_limit(len(data))

    def declared(name: str, is_parameter: bool, value: str | None, *_: object) -> None:
        nonlocal room
        if value is None or is_parameter or "&" in value or not (uses and name.isascii() and len(name) <= 100):
            raise MeshFileError(f"its XML entity {name[:40]!r} is not plain text in use. Write its value in its place.")
        if (room := room - len(value) * uses[name.encode()]) < 0:
            raise too_large("its XML entities")

    def refuse_default(element: str, name: str, kind: str, default: str | None, *_: object) -> None:
        if default is not None:
            raise MeshFileError(f"its DOCTYPE gives the attribute {name[:40]!r} a default. Write it in its elements.")

    parser = expat.ParserCreate()
    parser.buffer_text, parser.EntityDeclHandler, parser.AttlistDeclHandler = True, declared, refuse_default
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, text
    try:
        for offset in range(0, len(data), 2**26):
            parser.Parse(data[offset : offset + 2**26].lstrip() if not offset else data[offset : offset + 2**26])
        parser.Parse(b"", True)
    except MeshFileError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise MeshFileError(f"its XML is cut short or corrupt ({error}).") from None


def xml_tree(data: bytes) -> Element:
    builder = TreeBuilder()
    scan_xml(data, builder.start, builder.end, builder.data)
    return builder.close()


class Hdf5File:
    """The plain datasets of an HDF5 file."""

    def __init__(self, file: h5py.File, size: int) -> None:
        self._file, self._room = file, expansion_limit(size)
        self.names: list[str] = []
        file.visititems(lambda name, item: self.names.append(name) if isinstance(item, h5py.Dataset) else None)

    def _dataset(self, name: str) -> h5py.Dataset:
        item = self._file
        for part in filter(None, name.split("/")):
            link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
            if link is not None and not isinstance(link, h5py.HardLink):
                raise MeshFileError(f"its dataset {name[:80]!r} is a link. Save it with the data in place.")
            item = None if link is None else item[part]
        if not isinstance(item, h5py.Dataset):
            raise MeshFileError(f"{Path(self._file.filename).name} has no dataset {name[:80]!r}.")
        return item

    def attribute(self, name: str, key: str) -> object:
        return self._dataset(name).attrs.get(key)

    def read(self, name: str) -> np.ndarray:
        return np.asarray(self._checked(name)[()])

    def checksum(self, left_out: str) -> int:
        """CRC-32 of the other datasets' names and values, which are read a little at a time."""
        total = 0
        for name in sorted(set(self.names) - {left_out}):
            dataset, total = self._checked(name), zlib.crc32(name.encode(), total)
            for start in range(0, len(dataset) if dataset.shape else 0, 2**18):
                total = zlib.crc32(dataset[start : start + 2**18].tobytes(), total)
        return total

    def _checked(self, name: str) -> h5py.Dataset:
        dataset = self._dataset(name)
        settings = dataset.id.get_create_plist()
        filters = {settings.get_filter(i)[0] for i in range(settings.get_nfilters())}
        if dataset.is_virtual or dataset.external or not filters <= BUILT_IN_FILTERS:
            raise MeshFileError(
                f"its dataset {name[:80]!r} needs another file or a plug-in. Save it whole, plain or with gzip."
            )
        if dataset.dtype.kind not in "iufS" or dataset.shape is None:
            raise MeshFileError(f"its dataset {name[:80]!r} does not hold numbers.")
        sizes = [np.prod(shape, dtype=float) * dataset.dtype.itemsize for shape in (dataset.shape, dataset.chunks or 0)]
        self._room -= max(sizes)
        if self._room < 0:
            raise too_large(f"its dataset {name[:80]!r}")
        if dataset.size and dataset.dtype.kind != "S" and not dataset.id.get_storage_size():
            raise MeshFileError(f"its dataset {name[:80]!r} was never written. The program that made it stopped early.")
        return dataset


@contextmanager
def hdf5_file(path: Path) -> Iterator[Hdf5File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield Hdf5File(file, path.stat().st_size)
    except MeshFileError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
        raise MeshFileError(f"{path.name} is not HDF5, or is cut short or corrupt ({str(error)[:200]}).") from None
