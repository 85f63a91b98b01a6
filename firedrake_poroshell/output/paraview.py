"""ParaView files: one series for each mesh of a model."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from ..models.core.descriptions import OUTER, OUTLETS
from ..models.core.model import Model
from ..models.shells.shell import Shell
from ..models.solutes.solute import Solute
from ..parallel import errors_on_all_ranks
from ..solvers.state import SHEAR, State
from ..solvers.stepping.cycles import AVERAGES
from .files import refuse_to_overwrite, write_text
from .oriented_vtk import OrientedVTKFile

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
ENTRY = re.compile(r'<DataSet timestep="([^"]+)" file="[^"]+" />\n')
HEADER = '<?xml version="1.0" ?>\n<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n<Collection>\n'
FOOTER = "</Collection>\n</VTKFile>\n"


def _parts(state: State) -> list[Model]:
    frozen = state.model.frozen_flow
    return [*state.model.walk(), *([] if frozen is None else frozen.model.walk())]


def by_series(state: State, fields: Sequence[str] | None) -> dict[str, list[str]]:
    """The fields to write, under the name of their series. Walls that are not just a shell's have "shear"."""
    series: dict[str, list[str]] = {}
    shells = [part.mesh for part in _parts(state) if isinstance(part, Shell)]
    usual = [*USUAL_FIELDS, *[SHEAR] * any("fluid inertia" in part.settings for part in _parts(state))]
    for solute in (part for part in state.model.walk() if isinstance(part, Solute)):
        usual += [prefix + solute.name for prefix in ("", OUTER, "wall_")]
        usual += solute.flux_fields.values() if solute.wall else []
    fluids = {state[name].function_space().mesh(): kind for name, kind in FLUIDS.items() if name in state}
    for name in [name for name in usual if name in state] if fields is None else fields:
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


class Series:
    """The files `fluid.pvd`, `wall.pvd` and so on in a folder, for those of the `SERIES` that a model has.

    Args:
        resume: Keep what the files hold up to the state's time, and write on from there.

    Attributes:
        last_time: The newest time that all the files hold, or None.
    """

    def __init__(self, folder: Path, state: State, fields: Sequence[str] | None, *, resume: bool = False) -> None:
        comm = state.model.comm
        self._fields = by_series(state, fields)
        self.paths = {kind: folder / f"{kind}.pvd" for kind in self._fields}
        last_time = None
        with errors_on_all_ranks(comm):
            if comm.rank == 0:
                last_time = self._cut(state.time if resume else None)
        self.last_time = comm.bcast(last_time)
        self._files = {}
        signs = {part.mesh: part.surface.signs for part in _parts(state) if isinstance(part, Shell)}
        for kind, names in self._fields.items():
            mesh = state[names[0]].function_space().mesh()
            self._files[kind] = OrientedVTKFile(str(self.paths[kind]), mesh, signs.get(mesh))

    def _cut(self, time: float | None) -> float | None:
        """Drop the entries after a time, and any that a kill left half written or in only one of the files."""
        kept = {}
        for path in self.paths.values():
            text = path.read_text() if time is not None and path.exists() else ""
            kept[path] = [entry for entry in ENTRY.finditer(text) if time is not None and float(entry[1]) <= time]
        count, last_time = min(map(len, kept.values()), default=0), None
        for path, entries in kept.items():
            path.with_suffix("").mkdir(parents=True, exist_ok=True)
            write_text(path, HEADER + "".join(entry[0] for entry in entries[:count]) + FOOTER)
            for piece in pieces_of(path, count):
                piece.unlink()
            last_time = float(entries[count - 1][1]) if count else None
        return last_time

    def write(self, state: State) -> None:
        self.last_time = state.time or 0.0
        for kind, names in self._fields.items():
            self._files[kind].write(*(state[name] for name in names), time=self.last_time)


def pieces_of(path: Path, first: int = 0) -> list[Path]:
    """The data files of a series, from some entry on."""
    pattern = re.compile(rf"{path.stem}_(\d+)(_\d+)?\.p?vtu")
    return [
        p for p in path.with_suffix("").glob("*") if (match := pattern.fullmatch(p.name)) and int(match[1]) >= first
    ]


def write_vtk(
    state: State, folder: str | os.PathLike[str], fields: Sequence[str] | None = None, *, overwrite: bool = False
) -> list[Path]:
    """Write one state for ParaView, and return the files' paths. By default it writes the usual fields."""
    if not overwrite:
        for kind in by_series(state, fields):
            refuse_to_overwrite(Path(folder) / f"{kind}.pvd", state.model.comm)
    series = Series(Path(folder), state, fields)
    series.write(state)
    return list(series.paths.values())
