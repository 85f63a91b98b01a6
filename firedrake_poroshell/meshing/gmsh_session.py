"""Running Gmsh: quietly, without the user's settings, and on one rank."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from ..parallel import errors_on_all_ranks

TRIANGLE, QUADRILATERAL, PRISM = 2, 3, 6  # Gmsh's element types


@contextmanager
def gmsh_model() -> Iterator[Any]:
    """An empty model, which lasts for the block. Yields its OpenCASCADE kernel."""
    try:
        import gmsh
    except (ImportError, OSError) as error:  # The second comes from a missing system library, such as libGLU.
        raise ImportError(f"Making a mesh needs Gmsh (pip install gmsh), which did not load: {error}") from error
    gmsh.initialize(argv=[], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh.model.occ
    finally:
        gmsh.finalize()


def on_first_rank(action: Callable[[], object], comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    with errors_on_all_ranks(comm):
        if comm.rank == 0:
            action()
