"""ParaView files: one series for each mesh of a model."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI
from pyadjoint import no_annotations

from ..models.core.descriptions import OUTER, OUTLETS
from ..models.core.model import Model
from ..models.shells.shell import Shell
from ..models.solutes.solute import Solute
from ..parallel import errors_on_all_ranks
from ..solvers.state import SHEAR, State
from ..solvers.stepping.cycles import AVERAGES
from .vtk.frames import Frames, pieces_of
from .vtk.oriented import OrientedVTKFile

USUAL_FIELDS = (
    "velocity",
    "pressure",
    "outer_velocity",
    "outer_pressure",
    "displacement",
    "pore_pressure",
    "inner_pore_pressure",
    "outer_pore_pressure",
    "darcy_flux",
    "von_mises",
    "contact_pressure",
    "gap",
)
SERIES = ("fluid", "outer_fluid", "wall", "solid", "shear", "outer_shear")
FLUIDS = {"velocity": "fluid", "outer_velocity": "outer_fluid"}


def _parts(state: State) -> list[Model]:
    frozen = state.model.frozen_flow
    return [*state.model.walk(), *([] if frozen is None else frozen.model.walk())]


def field_names(fields: Iterable[str] | None) -> list[str] | None:
    if isinstance(fields, str):
        raise TypeError(f"fields must be a list of names, as in fields=[{fields!r}].")
    return None if fields is None else list(fields)


def by_series(state: State, fields: Sequence[str] | None) -> dict[str, list[str]]:
    """The fields to write, by their series. Shear on walls that are not exactly a shell has a series of its own."""
    series: dict[str, list[str]] = {}
    shells = [part.mesh for part in _parts(state) if isinstance(part, Shell)]
    usual = [*USUAL_FIELDS, *[SHEAR] * any("fluid inertia" in part.settings for part in _parts(state))]
    for solute in (part for part in state.model.walk() if isinstance(part, Solute)):
        usual += [prefix + solute.name for prefix in ("", OUTER, "wall_")]
        usual += solute.flux_fields.values() if solute.wall else []
        usual += [cake.name for cake in solute.cakes]
        layers = solute.wall.shell.section.layers if solute.wall else []
        usual += [f"{layer.prefix}wall_{solute.name}" for layer in layers if layer.prefix]
    fluids = {state[name].function_space().mesh(): kind for name, kind in FLUIDS.items() if name in state}
    for name in [name for name in usual if name in state] if fields is None else fields:
        if name in AVERAGES and name not in state:
            raise KeyError(
                f"There is no field {name!r}. It needs a fluid with walls, and a TimeStepper with period= that has "
                "run through a whole period."
            )
        function = state[name]
        if max(function.ufl_shape, default=0) > 3 or name == OUTLETS:
            words = "lives on no mesh" if name == OUTLETS else "is a list of modes"
            raise ValueError(f"ParaView files hold scalars, vectors and tensors, but {name!r} {words}.")
        mesh = function.function_space().mesh()
        kind = fluids.get(mesh, "wall" if mesh.topological_dimension < mesh.geometric_dimension else "solid")
        if name in (SHEAR, OUTER + SHEAR, *AVERAGES) and mesh not in shells:
            kind = OUTER * name.startswith(OUTER) + "shear"
        series.setdefault(kind, []).append(name)
    return series


def files_of(folder: Path, kinds: Iterable[str] = SERIES) -> list[Path]:
    """The indexes and data files that a folder has of some series."""
    indexes = [folder / f"{kind}.pvd" for kind in kinds]
    pieces = [path for index in indexes for paths in pieces_of(index).values() for path in paths]
    return [index for index in indexes if index.exists()] + pieces


class Series:
    """The files `fluid.pvd`, `wall.pvd` and so on in a folder. Each holds its own times, whatever the others do.

    The folder must have no files of the series to be written, or else `cut` must be called first.
    """

    def __init__(self, folder: Path, comm: MPI.Comm, pieces: bool) -> None:
        self._comm, self._pieces = comm, pieces
        self._frames = {kind: Frames(folder / f"{kind}.pvd") for kind in SERIES}
        self._writers: dict[tuple[str, ...], OrientedVTKFile] = {}

    def cut(self, time: float) -> list[str]:
        """Keep what every series holds up to a time, and drop what is later. Returns what to warn of."""
        remarks = []
        with errors_on_all_ranks(self._comm):
            if self._comm.rank == 0:
                remarks = [remark for frames in self._frames.values() for remark in frames.recover(time)]
        return list(self._comm.bcast(remarks))

    def write(self, state: State, fields: Sequence[str] | None, *, only_first: bool = False) -> None:
        """Add the state to each series that lacks it, so that a call that has failed can be repeated.

        Args:
            only_first: Add it only to those that have no frame yet.
        """
        time, comm = float(state.time or 0.0), self._comm
        for kind, names in by_series(state, fields).items():
            frames, number = self._frames[kind], None
            with errors_on_all_ranks(comm):
                if comm.rank == 0 and (frames.is_empty if only_first else frames.lacks(time)):
                    frames.prepare()
                    number = frames.next_number
            if (number := comm.bcast(number)) is not None:
                functions = [state[name] for name in names]
                with state.in_shape(functions[0].function_space().mesh()):
                    path = self._writer(frames.index, state, names).write_frame(number, functions)
                with errors_on_all_ranks(comm):
                    if comm.rank == 0:
                        frames.add(Path(path), time)

    def _writer(self, index: Path, state: State, names: list[str]) -> OrientedVTKFile:
        if (key := tuple(names)) not in self._writers:
            signs = {part.mesh: part.surface.signs for part in _parts(state) if isinstance(part, Shell)}
            mesh = state[names[0]].function_space().mesh()
            self._writers[key] = OrientedVTKFile(str(index), mesh, signs.get(mesh), self._pieces)
        return self._writers[key]


@no_annotations
def write_vtk(
    state: State,
    folder: str | os.PathLike[str],
    fields: Sequence[str] | None = None,
    *,
    overwrite: bool = False,
    pieces: bool = False,
) -> list[Path]:
    """Write one state for ParaView, and return the paths of the .pvd files, one for each mesh.

    Args:
        state: A solver's result.
        folder: Where the files go. It is made if need be.
        fields: The fields' names. By default, the flow, displacement, pore pressure, stress, contact and solutes.
        overwrite: Whether to replace files that exist.
        pieces: Whether each rank writes a file of its own, under a .pvtu. By default all write one together.

    Raises:
        KeyError: If the state has no such field.
        ValueError: If a field is not a scalar, vector or tensor on a mesh.
        OSError: If a file cannot be written, or exists without `overwrite`.
    """
    folder, comm, fields = Path(folder), state.model.comm, field_names(fields)
    kinds = by_series(state, fields)
    with errors_on_all_ranks(comm):
        for path in files_of(folder, kinds) if comm.rank == 0 else ():
            if not overwrite:
                raise FileExistsError(f"{path} exists already. Pass overwrite=True to replace it.")
            path.unlink()
    Series(folder, comm, pieces).write(state, fields)
    return [folder / f"{kind}.pvd" for kind in kinds]
