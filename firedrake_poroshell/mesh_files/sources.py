"""The bytes of a mesh file and of the files that it names, and the limit on what they may expand to."""

import codecs
import gzip
import zlib
from pathlib import Path

from .contents import MeshFileError

EXPANSION, ALLOWANCE = 200, 2**25
"""A file's data may expand to this many times its size, plus this many bytes. Real meshes shrink 3 to 30 times."""


def expansion_limit(size: int) -> int:
    return EXPANSION * size + ALLOWANCE


def too_large(what: str) -> MeshFileError:
    return MeshFileError(
        f"{what} would expand to over {EXPANSION} times the file's size plus {ALLOWANCE // 2**20} MB, which is the "
        "limit. The file is corrupt, or else must be saved without compression."
    )


def require_content(path: Path) -> None:
    """Name the usual things that stand in for a mesh after a download or a clone."""
    with path.open("rb") as file:
        start = file.read(1024)
    text = without_editor_marks(start).lstrip().lower()
    if not text and len(start) < 1024:
        raise MeshFileError("the file is empty.")
    if text.startswith(b"version https://git-lfs"):
        raise MeshFileError("it is a Git LFS pointer, not the mesh itself. Run `git lfs pull` in its repository.")
    if text.startswith((b"<!doctype html", b"<html")):
        raise MeshFileError("it is a web page, not the mesh itself. Download the raw file.")
    if start.startswith(b"PK\3\4"):
        raise MeshFileError("it is a zip archive. Unpack it first.")


def named_file(referrer: Path, name: str) -> Path:
    """A file that another one names. It is always a regular file on this machine."""
    path = referrer.parent / name.strip().replace("\\", "/")
    if "://" in name or name.strip().replace("\\", "/").startswith("//"):
        raise MeshFileError(f"it refers to {name[:200]!r}, but only local files are read. Put a copy beside it.")
    try:
        # Files are often moved together from where they were written.
        found = next((place for place in (path, referrer.parent / path.name) if place.is_file()), None)
    except (OSError, ValueError):
        found = None
    if found is None:
        raise MeshFileError(f"it needs the file {name.strip()[:200]!r}, which is not in {referrer.parent}.")
    try:
        require_content(found)
    except MeshFileError as error:
        raise MeshFileError(f"it needs {found.name}, but {error}") from None
    return found


def read_bytes(path: Path) -> bytes:
    """The file's bytes, unpacked if it is in gzip's format."""
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b\x08"):
        return data
    try:
        with gzip.open(path) as file:
            # A first pass keeps nothing, and so finds the size at no cost in memory.
            if file.seek(expansion_limit(len(data)) + 1) > expansion_limit(len(data)):
                raise too_large("its compressed data")
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise MeshFileError(f"its compressed data are cut short or corrupt ({error}).") from None


def read_text(path: Path) -> bytes:
    return without_editor_marks(read_bytes(path))


def without_editor_marks(data: bytes) -> bytes:
    """The text in UTF-8 with no byte-order mark, and with line feeds if it had only carriage returns."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data[:1024] else data.replace(b"\r", b"\n")
