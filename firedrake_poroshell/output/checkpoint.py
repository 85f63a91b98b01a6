"""Saves a `TimeStepper`, and restores it on any number of ranks. docs/cluster.md describes the format."""

import json
import os
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import annotate_tape

from ..geometry.entities import cell_corners, cell_entities
from ..geometry.names import boundary_facets
from ..geometry.nearest import diameter
from ..internals import owned_cells, owned_nodes
from ..models.core.data import FINITE, Expr, is_uniform, uniform_value
from ..models.core.descriptions import FluidBlocks
from ..models.core.model import Model
from ..models.shells.shell import Shell
from ..parallel import errors_on_all_ranks
from ..solvers.stepping.cycles import CycleRecord
from ..solvers.stepping.schemes import TimeLevel
from ..solvers.stepping.time_stepper import Memory, TimeStepper
from ..warning_classes import FileWarning, warn
from .cell_records import Matching, cell_places, from_records, to_records
from .files import refuse_to_overwrite, replacing, reserve_space
from .migrations import from_version_1

FORMAT_VERSION = 3
GROUP = "poroshell"
SKEW = np.array([0.47, 0.61, 0.37])


def _structure(model: Model) -> dict[str, Any]:
    return {
        "parts": [type(part).__name__ for part in model.walk()],
        "settings": {name: value for part in model.walk() for name, value in part.settings.items()},
        "field sizes": {name: space.dim() for name, space in model.spaces.items()},
        "constrained nodes": {name: _constrained_nodes(model, name) for name in model.spaces},
    }


def _constrained_nodes(model: Model, field: str) -> int:
    nodes = np.unique(np.concatenate([[], *(constraint.nodes for constraint in model.constraints_on(field))]))
    return model.comm.allreduce(int((nodes < owned_nodes(model.spaces[field])).sum()))


def _materials(model: Model) -> dict[str, list[float]]:
    """Each material constant's value, and any prestress. One that varies in space has its mean and a moment."""
    values: dict[str, list[float]] = {}
    for part in model.walk():
        for parameter in (p for p in part.parameters if p.bounds is not FINITE):
            name, expression = f"{parameter.name} of the {type(part).__name__}", parameter.expression
            if name in values:
                values[f"{name} (number {sum(key.startswith(name) for key in values)})"] = values[name]
            if is_uniform(expression):
                values[name] = uniform_value(expression).ravel().tolist()
            else:
                dx = fd.dx(domain=parameter.mesh, degree=4)
                values[name] = [_mean(expression[i], dx) for i in np.ndindex(expression.ufl_shape)]
                values[f"spread of the {name}"] = [_mean(fd.inner(expression, expression) * _slope(dx), dx)]
    return values | ({"prestress": [float(uniform_value(model.preload.pressure))]} if model.preload else {})


def _mean(expression: Expr, measure: ufl.Measure) -> float:
    return float(fd.assemble(expression * measure) / fd.assemble(1 * measure))


def _slope(measure: ufl.Measure) -> Expr:
    """A weight of about 2 that rises across a mesh, along a line that no symmetry is likely to keep."""
    mesh = measure.ufl_domain()
    height = fd.dot(fd.SpatialCoordinate(mesh), fd.Constant(SKEW[: mesh.geometric_dimension] / diameter(mesh)))
    return 2 + height - fd.Constant(_mean(height, measure))


def _outlets(model: Model) -> list[list[float]]:
    """The middle of each outlet's facets, in the order of the circuits' pressures."""
    places = []
    for fluid in model.all_blocks_of(FluidBlocks):
        for where in fluid.outlets:
            mesh = fluid.mesh
            facets = cell_entities(mesh, mesh.topological_dimension - 1)[: owned_cells(mesh)]
            cells, sides = np.nonzero(boundary_facets(mesh, [where])[facets])
            corners = cell_corners(mesh)[cells]
            middles = (corners.sum(axis=1) - corners[np.arange(len(cells)), sides]) / mesh.topological_dimension
            places.append((mesh.comm.allreduce(middles.sum(axis=0)) / mesh.comm.allreduce(len(cells))).tolist())
    return places


def _meshes(model: Model) -> dict[str, fd.MeshGeometry]:
    """Each mesh once, under the name of the first field that lives on it."""
    return {_first_on_mesh(model, name): space.mesh() for name, space in model.spaces.items()}


def _first_on_mesh(model: Model, field: str) -> str:
    return next(name for name, space in model.spaces.items() if space.mesh() is model.spaces[field].mesh())


def _places(model: Model, mesh: fd.MeshGeometry) -> np.ndarray:
    """The `cell_places` that identify a mesh. For a smoothed wall, those of the flat facets that the user gave."""
    places = cell_places(mesh)
    if any(isinstance(part, Shell) and part.mesh is mesh and part.surface.is_smoothed for part in model.walk()):
        places[:, -1] = places[:, :-1].mean(axis=1)
    return places


def _bit_sum(values: np.ndarray) -> int:
    """The sum of the bit patterns. Over all ranks, it does not depend on how the rows are shared out."""
    return int(np.ascontiguousarray(values, dtype="<f8").view("<u8").sum())


def _arrays(model: Model, memory: Memory) -> Iterator[tuple[str, np.ndarray]]:
    """Each dataset's name and records, one at a time: together they would raise the peak memory by a tenth."""
    for name, mesh in _meshes(model).items():
        yield f"cells/{name}", _places(model, mesh)
    vectors = {"reactions": memory.reactions, "load": memory.history[-1].load, "lagged": memory.history[-1].lagged}
    vectors["anchor"] = memory.history[-1].anchor
    for i, level in enumerate(memory.history):
        vectors |= {f"levels/{i}": level.values, f"contents/{i}": level.content, f"rates/{i}": level.rates}
    if memory.cycles is not None:
        vectors |= {f"cycles/{name}": vector for name, vector in memory.cycles.vectors.items()}
    for group, vector in vectors.items():
        for name, values in vector.items():
            yield f"{group}/{name}", to_records(model.spaces[name], values)


def save_checkpoint(stepper: TimeStepper, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save all that a stepper needs to carry on. An earlier file is replaced only by one that reads back whole.

    Args:
        stepper: The stepper, between two steps.
        path: The HDF5 file.
        overwrite: Whether to replace a file that exists.

    Raises:
        OSError: If the file cannot be written, or exists without `overwrite`.
    """
    model, memory, path = stepper.model, stepper.memory, Path(path)
    comm = model.comm
    if not overwrite:
        refuse_to_overwrite(path, comm)
    summaries = {name: (_bit_sum(values), values.nbytes) for name, values in _arrays(model, memory)}
    header = {
        "format_version": FORMAT_VERSION,
        "times": [level.time for level in memory.history],
        "steps": memory.steps,
        "iterations": memory.iterations,
        "cycles": None if memory.cycles is None else memory.cycles.numbers,
        "structure": _structure(model),
        "materials": _materials(model),
        "outlets": _outlets(model),
        "checksums": {name: comm.allreduce(bits) % 2**64 for name, (bits, _) in summaries.items()},
    }
    size = comm.allreduce(sum(size for _, size in summaries.values()))
    with replacing(path, comm) as scratch:
        reserve_space(scratch, size + 2**17, "a checkpoint", comm)
        # Open MPI overruns a buffer on a long path, and ROMIO takes what precedes a colon for a file system.
        with chdir(scratch.parent), fd.CheckpointFile(scratch.name, "w", comm=comm) as file:
            group = file.h5pyfile.create_group(GROUP)
            group.create_dataset("header", data=np.frombuffer(json.dumps(header).encode(), dtype=np.uint8))
            for name, values in _arrays(model, memory):
                end = sum(comm.allgather(len(values))[: comm.rank + 1])
                dataset = group.create_dataset(name, (comm.allreduce(len(values)), *values.shape[1:]), dtype="<f8")
                if len(values):
                    dataset[end - len(values) : end] = values
                del dataset
            del group
        comm.barrier()
        _read(scratch, comm, keep=False)


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is damaged, or is not a firedrake-poroshell checkpoint: {error}") from None


def _read(path: Path, comm: MPI.Comm, keep: bool = True) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, and this rank's even share of every array."""
    with errors_on_all_ranks(comm):
        if not path.is_file():
            raise FileNotFoundError(f"There is no checkpoint at {path}.")
        with _as_damage(path), h5py.File(path, "r", locking=False) as file:
            header = json.loads(file[GROUP]["header"][:].tobytes())
            if header["format_version"] > FORMAT_VERSION:
                raise ValueError(f"{path} has format version {header['format_version']}, from a later release.")
            arrays, sums = {}, {}
            for name in header["checksums"]:
                dataset = file[GROUP][name]
                values = dataset[len(dataset) * comm.rank // comm.size : len(dataset) * (comm.rank + 1) // comm.size]
                sums[name] = _bit_sum(values)
                if keep:
                    arrays[name] = values
    for name, bits in sums.items():
        if comm.allreduce(bits) % 2**64 != header["checksums"][name]:
            raise ValueError(f"{path} is damaged: {name} does not match its checksum.")
    return header, arrays


def load_checkpoint(stepper: TimeStepper, path: str | os.PathLike[str], *, new_materials: bool = False) -> None:
    """Put a stepper where the saved one was, on any number of ranks.

    Args:
        stepper: A stepper whose mesh and model were built as in the run that saved the file.
        path: The file from `save_checkpoint`.
        new_materials: Carry on although material constants differ from the saved ones.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If it is damaged, from a later release, or from another mesh, model or material.
    """
    model, path = stepper.model, Path(path)
    header, arrays = _read(path, model.comm)
    remarks = from_version_1(header, arrays, model) if header["format_version"] == 1 else []
    if annotate_tape():
        remarks.append(
            "The steps that led to {path} are not on the tape, so a gradient leaves out how the controls affected "
            "them. If that is meant, load it inside `with stop_annotating():`."
        )
    for aspect, here in _structure(model).items():
        if (there := header["structure"][aspect]) != here:
            raise ValueError(
                f"{path} is from another mesh or model. Its {aspect} are {there}, but here they are {here}."
            )
    matchings = {}
    for name, mesh in _meshes(model).items():
        matchings[name] = Matching(mesh.comm, _places(model, mesh), arrays[f"cells/{name}"])
        if not matchings[name].is_complete:
            raise ValueError(f"{path} is from another mesh: the cells of {name!r} are not in the same places.")
    outlets = _outlets(model)
    saved = header.get("outlets", outlets)
    if len(saved) != len(outlets) or not np.allclose(saved, outlets, rtol=0, atol=1e-5 * diameter(model.mesh)):
        raise ValueError(
            f"{path} has the pressures of outlets at {saved}, but here they are at {outlets}. "
            "List the outlets' circuits in the same order as in the run that saved it."
        )
    if not new_materials:
        _require_same_materials(stepper, header, path)

    def vector(group: str) -> dict[str, np.ndarray]:
        values = {}
        for name, space in model.spaces.items():
            if f"{group}/{name}" in arrays:
                matching = matchings[_first_on_mesh(model, name)]
                values[name] = from_records(space, matching.deliver(arrays[f"{group}/{name}"]), matching.orders)
        return values

    history = [
        TimeLevel(time, vector(f"levels/{i}"), vector(f"contents/{i}"), vector(f"rates/{i}"))
        for i, time in enumerate(header["times"])
    ]
    history[-1].load, history[-1].lagged, cycles = vector("load"), vector("lagged"), None
    history[-1].anchor = vector("anchor")
    if header.get("cycles") is not None:
        groups = sorted({name.split("/")[1] for name in arrays if name.startswith("cycles/")})
        cycles = CycleRecord(header["cycles"], {name: vector(f"cycles/{name}") for name in groups})
    stepper.restore(Memory(history, vector("reactions"), header["steps"], header["iterations"], cycles))
    for remark in remarks:
        warn(remark.format(path=path), FileWarning)


def _require_same_materials(stepper: TimeStepper, header: dict[str, Any], path: Path) -> None:
    now = float(stepper.time)
    stepper.time.assign(header["times"][-1])
    try:
        materials = _materials(stepper.model)
    finally:
        stepper.time.assign(now)
    for name, here in materials.items():
        there = header["materials"].get(name, here)
        if len(there) != len(here) or np.abs(np.subtract(here, there)).max() > 1e-6 * np.abs(there).max():
            raise ValueError(
                f"{path} is from another model: the {name} is {there} there and {here} here. "
                "Pass new_materials=True if that is meant."
            )
