"""A model's data on the tape. One block gathers them, and every solve with the same data depends on that."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import Block, get_working_tape, no_annotations

from ..models.core.data import Trace, stood_for
from .carriers import Carrier, Sums, no_gradient
from .works import Gradient, Work, origin_of

SHAPE = "the shape of a mesh or a surface, the time, or the time step"


def values_of(item: Any) -> np.ndarray:
    """Those of a number, a Constant or a Function, or a mesh's coordinates. It may be a view."""
    if isinstance(item, float):
        return np.array([item])
    parts = (item.coordinates if isinstance(item, fd.MeshGeometry) else item).subfunctions
    arrays = [part.dat.data_ro.ravel() for part in parts]
    return np.asarray(arrays[0] if len(arrays) == 1 else np.concatenate(arrays))


def set_values(item: Any, values: np.ndarray) -> None:
    for part in item.subfunctions:
        own = part.dat.data_wo
        own[...], values = values[: own.size].reshape(own.shape), values[own.size :]


def differing(comm: MPI.Comm, first: Iterable[np.ndarray], second: Iterable[np.ndarray]) -> np.ndarray:
    """The numbers of the pairs that differ on any rank."""
    flags = np.array([a is not b and a.tobytes() != b.tobytes() for a, b in zip(first, second, strict=True)], int)
    comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
    return np.flatnonzero(flags)


class Values:
    """What some Constants and Functions held."""

    def __init__(self, comm: MPI.Comm, items: Sequence[Any], arrays: Sequence[np.ndarray] | None = None) -> None:
        self.comm, self.items = comm, items
        self.arrays = [values_of(item).copy() for item in items] if arrays is None else arrays

    def updated(self, arrays: Sequence[np.ndarray]) -> "Values":
        """With these values. It shares those that are the same."""
        if not len(changed := differing(self.comm, self.arrays, arrays)):
            return self
        kept = [
            new.copy() if i in changed else old for i, (old, new) in enumerate(zip(self.arrays, arrays, strict=True))
        ]
        return Values(self.comm, self.items, kept)

    def write(self) -> None:
        for item, values in zip(self.items, self.arrays, strict=True):
            set_values(item, values)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """A block in which they hold it again."""
        changed = differing(self.comm, map(values_of, self.items), self.arrays)
        live = [values_of(self.items[i]).copy() for i in changed]
        try:
            for i in changed:
                set_values(self.items[i], self.arrays[i])
            yield
        finally:
            for i, values in zip(changed, live, strict=True):
                set_values(self.items[i], values)


class DataCarrier(Carrier):
    """Of `Values`."""

    def wanted(self, markings: bool) -> list[Any]:
        """The items whose gradient is asked for."""
        raise NotImplementedError

    def takes(self, key: Any) -> bool:
        """Whether an entry of a `Gradient` is its own."""
        return True


class Gathered(DataCarrier):
    """Attributes: `variables` are the block variables of the `items`."""

    def __init__(self, values: Values, variables: list[Any], fixed: list[Any]) -> None:
        super().__init__(values)
        self.items, self.variables, self._fixed = values.items, variables, fixed

    def wanted(self, markings: bool) -> list[Any]:
        if any(variable.is_control_dependent for variable in self._fixed):
            raise no_gradient(SHAPE)
        pairs = zip(self.items, self.variables, strict=True)
        return [item for item, v in pairs if (v.is_control_dependent if markings else isinstance(item, fd.Function))]

    def agrees_with(self, other: "Gathered", numbers: Iterable[int]) -> bool:
        """Whether some of the items have the same values in both, whatever the controls are."""
        return self is other or all(self.variables[i] is other.variables[i] for i in numbers)


class Inputs:
    """Args: `shapes` and `clocks` may be no controls. Only the first must keep their values."""

    def __init__(self, comm: MPI.Comm, items: list[Any], shapes: list[Any], clocks: list[fd.Constant]) -> None:
        self.comm, self.items, self.shapes, self.clocks = comm, items, shapes, clocks
        # A number from the tape that was given as a datum has become a Constant.
        self.sources = [item if (number := vars(item).get("follows")) is None else number for item in items]
        self._values: Values | None = None
        self._replayed: Values | None = None
        self._carrier: Gathered | None = None
        self._traces: dict[fd.Function, Trace] = {}

    def numbers_of(self, items: Iterable[Any]) -> list[int]:
        origins = {id(origin_of(item)) for item in items}
        return [i for i, item in enumerate(self.items) if id(item) in origins]

    def taped(self) -> Gathered:
        """The carrier of the present data. A new one is made only if they have changed."""
        before, last = self._values, self._carrier if self._carrier and self._carrier.is_on_tape else None
        live = [*map(values_of, self.items)]
        self._values = values = Values(self.comm, self.items) if before is None else before.updated(live)
        is_known = [
            last is not None and source.block_variable is last.variables[i] for i, source in enumerate(self.sources)
        ]
        if last is not None and values is before and all(is_known):
            return last
        self._mend(values, before, is_known)
        self._carrier = GatherBlock(self, values).carrier
        return self._carrier

    def _mend(self, values: Values, before: Values | None, is_known: list[bool]) -> None:
        """A datum that was changed behind the tape's back has a stale checkpoint, which a replay would take."""
        tape, variables = get_working_tape(), [source.block_variable for source in self.sources]
        believed = [
            before.arrays[i]
            if before is not None and is_known[i]
            else now
            if variable.checkpoint is None
            else values_of(variable.saved_output)
            for i, (variable, now) in enumerate(zip(variables, values.arrays, strict=True))
        ]
        for i in differing(self.comm, believed, values.arrays):
            uses = ((*block.get_dependencies(), *block.get_outputs()) for block in tape.get_blocks())
            if not (is_known[i] or any(variables[i] in used for used in uses)):
                variables[i].checkpoint = None
            elif is_known[i] or not tape.recompute_count:
                self.sources[i].clear_block_variable()

    def replayed(self, arrays: list[np.ndarray]) -> Values:
        last = self._replayed or self._values
        assert last is not None
        self._replayed = last.updated(arrays)
        return self._replayed

    def traced_back(self, sums: Sums) -> Sums:
        """Move the gradients of the copies of data on other meshes to the user's own."""
        gradient = Gradient(self.items)
        gradient.sums += sums
        while copy := [key for key in gradient.sums if stood_for(key) is not None][:1]:
            values, source = gradient.sums.pop(copy[0]), stood_for(copy[0])
            if source.dat is copy[0].dat:
                gradient.add(source, values)
                continue
            if copy[0] not in self._traces:
                self._traces[copy[0]] = Trace(source, copy[0].function_space().mesh())
            Work(self._traces[copy[0]].work(values)).add_to(gradient)
        return gradient.sums


class FirstOrderBlock(Block):
    def evaluate_tlm(self, markings: bool = False) -> None:
        if any(variable.tlm_value is not None for variable in self.get_dependencies()):
            raise NotImplementedError("The solvers have adjoints, but no tangent linear model and no Hessian.")

    def evaluate_hessian(self, markings: bool = False) -> None:
        if any(variable.hessian_value is not None for variable in self.get_outputs()):
            raise NotImplementedError("The solvers have adjoints, but no Hessian.")


class GatherBlock(FirstOrderBlock):
    def __init__(self, inputs: Inputs, values: Values) -> None:
        super().__init__()
        for source in (*inputs.sources, *inputs.shapes, *inputs.clocks):
            self.add_dependency(source)
        variables, count = self.get_dependencies(), len(inputs.items)
        self._inputs, self._shapes = inputs, variables[count : count + len(inputs.shapes)]
        self._shape_values = [hash(values_of(shape).tobytes()) for shape in inputs.shapes]
        self.carrier = Gathered(values, variables[:count], variables[count:])
        get_working_tape().add_block(self)
        self.carrier.made_by(self, values, [])

    def __str__(self) -> str:
        return "poroshell data"

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        shapes = [hash(values_of(variable.saved_output).tobytes()) for variable in self._shapes]
        fixed = self.get_dependencies()[len(self._inputs.items) :]
        if self._inputs.comm.allreduce(int(shapes != self._shape_values)) or any(v.is_control for v in fixed):
            raise no_gradient(SHAPE)
        self.carrier.write(self._inputs.replayed([values_of(v.saved_output) for v in self.carrier.variables]), [])

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        if (sums := self.get_outputs()[0].adj_value) is None:
            return
        sums = self._inputs.traced_back(sums)
        for item, variable in zip(self._inputs.items, self.carrier.variables, strict=True):
            if item not in sums:
                continue
            if self._inputs.comm.allreduce(int(not np.isfinite(sums[item]).all())):
                raise ValueError("A gradient is not finite. Look for a root or a power of a datum that is zero.")
            if isinstance(item, fd.Function):
                set_values(adjoint := fd.Cofunction(item.function_space().dual()), sums[item])
            else:
                adjoint = sums[item].reshape(item.ufl_shape).copy() if item.ufl_shape else float(sums[item][0])
            variable.add_adj_output(adjoint)


class Setting:
    """The data of one solve."""

    def __init__(self, *carriers: DataCarrier) -> None:
        self.carriers = carriers

    @contextmanager
    def applied(self, values: Sequence[Values]) -> Iterator[None]:
        with ExitStack() as stack:
            for each in values:
                stack.enter_context(each.applied())
            yield
