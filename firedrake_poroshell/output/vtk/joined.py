"""One .vtu file that all the ranks write together, so that the number of files does not grow with them."""

import errno
import sys
from collections.abc import Mapping
from contextlib import chdir
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...internals import global_nodes, nodes_per_cell, owned_nodes
from ...parallel import errors_on_all_ranks
from ..files import naming, reserve_space

TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
KINDS = ("Scalars", "Vectors", "Tensors")
FOOTER = b"\n</AppendedData>\n</VTKFile>\n"


def write_joined(
    path: Path,
    space: fd.FunctionSpace,
    points: np.ndarray,
    connectivity: np.ndarray,
    types: np.ndarray,
    fields: Mapping[str, np.ndarray],
) -> None:
    """Write each rank's owned cells, and values at a space's local nodes. The footer comes last. Collective."""
    comm, owned, width = space.comm, owned_nodes(space), nodes_per_cell(space)
    ends = width * (comm.scan(len(types)) - len(types) + np.arange(1, len(types) + 1, dtype=np.int64))
    cells = global_nodes(space)[connectivity].astype(np.int64)
    arrays = [points[:owned], cells, ends, types, *(values[:owned] for values in fields.values())]
    own = np.array([array.nbytes for array in arrays])
    sizes, before = comm.allreduce(own), comm.scan(own) - own
    # Each array follows its size in bytes.
    offsets = np.r_[0, np.cumsum(8 + sizes)]
    header = _header(arrays, list(fields), offsets, space.dim() // space.block_size, sizes[3])
    starts = len(header) + offsets
    reserve_space(path, int(starts[-1]), "a frame", comm)
    parts = list(zip(starts[:-1] + 8 + before, arrays, strict=True))
    if comm.rank == 0:
        parts.append((0, np.frombuffer(header, np.uint8)))
        parts += zip(starts[:-1], sizes.astype(np.uint64)[:, None], strict=True)
    _write_parts(path, parts, comm)
    with errors_on_all_ranks(comm), naming(path):
        if comm.rank == 0:
            with path.open("ab") as file:
                file.write(FOOTER)


def _write_parts(path: Path, parts: list[tuple[int, np.ndarray]], comm: MPI.Intracomm) -> None:
    with errors_on_all_ranks(comm), naming(path):
        try:
            # Open MPI overruns a buffer on a long path, and ROMIO takes what precedes a colon for a file system.
            with chdir(path.parent):
                file = MPI.File.Open(comm, path.name, MPI.MODE_WRONLY)
                try:
                    for start, array in parts:
                        file.Write_at(int(start), np.ascontiguousarray(array), status := MPI.Status())
                        if array.size and status.Get_count() != array.nbytes:
                            raise OSError(errno.EIO, "Only part of it could be written")
                finally:
                    file.Close()
        except MPI.Exception as error:
            raise OSError(errno.EIO, str(error)) from None


def _header(arrays: list[np.ndarray], fields: list[str], offsets: np.ndarray, points: int, cells: int) -> bytes:
    names = ["coordinates", "connectivity", "offsets", "types", *fields]
    lines = [
        f'<DataArray Name="{name}" type="{TYPES[array.dtype.name]}" NumberOfComponents="{3 ** (array.ndim - 1)}" '
        f'format="appended" offset="{offset}" />\n'
        for name, array, offset in zip(names, arrays, offsets, strict=False)
    ]
    first_of_kind = {KINDS[array.ndim - 1]: name for name, array in zip(fields[::-1], arrays[::-1], strict=False)}
    active = "".join(f' {kind}="{name}"' for kind, name in first_of_kind.items())
    return (
        '<?xml version="1.0" ?>\n'
        f'<VTKFile type="UnstructuredGrid" version="2.2" byte_order="{sys.byteorder.title()}Endian" '
        f'header_type="UInt64">\n<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
        f"<Points>\n{lines[0]}</Points>\n<Cells>\n{''.join(lines[1:4])}</Cells>\n"
        f"<PointData{active}>\n{''.join(lines[4:])}</PointData>\n"
        '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
    ).encode("ascii")
