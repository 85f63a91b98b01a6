"""The block of one solve, or of one result."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, get_working_tape, no_annotations

from .carriers import Carrier, Sums
from .inputs import FirstOrderBlock, Setting, set_values, values_of
from .works import Gradient


class Operation:
    """A function of some carriers' values and of the data, which have their values of that time while it works."""

    def run(self, *inputs: Any) -> Any:
        """A carrier's value, or an array for a Function or for some numbers."""
        raise NotImplementedError

    def pull(self, gradient: Gradient, adjoint: Any, result: Any, *inputs: Any) -> Sequence[Sums]:
        """Add to the data's `gradient`, and return the inputs' adjoints. Only a carrier's `result` is given."""
        raise NotImplementedError


class OperationBlock(FirstOrderBlock):
    """Making one puts it on the tape. Then give it its output.

    Args:
        setting: None if the operation reads no data.
        reads_inputs: Whether `pull` needs the inputs' values, which it does not if the operation is linear.
    """

    def __init__(
        self, operation: Operation, setting: Setting | None, inputs: Sequence[Carrier], reads_inputs: bool = True
    ) -> None:
        super().__init__()
        self._operation, self._setting, self._reads_inputs = operation, setting, reads_inputs
        self._data = () if setting is None else setting.carriers
        self._carriers = [*self._data, *inputs]
        for carrier in self._carriers:
            self.add_dependency(carrier)
        get_working_tape().add_block(self)

    def __str__(self) -> str:
        return f"poroshell {type(self._operation).__name__}"

    def gives_carrier(self, carrier: Carrier, value: Any) -> None:
        carrier.made_by(self, value, self._read())

    def gives_function(self, function: fd.Function) -> None:
        self.add_output(function.create_block_variable())

    def gives_numbers(self, values: Any) -> Any:
        """A number on the tape, or an array of them."""
        numbers = np.empty(np.shape(values), dtype=object)
        for index, value in np.ndenumerate(values):
            numbers[index] = number = AdjFloat(value)
            self.add_output(number.block_variable)
        return numbers[()]

    def _read(self) -> list[Any]:
        return [carrier.read() for carrier in self._carriers]

    def _applied(self, values: list[Any]) -> Any:
        return nullcontext() if self._setting is None else self._setting.applied(values[: len(self._data)])

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        values, outputs = self._read(), self.get_outputs()
        with self._applied(values):
            result = self._operation.run(*values[len(self._data) :])
        if isinstance(first := outputs[0].output, Carrier):
            first.write(result, values)
        elif isinstance(first, fd.Function):
            set_values(function := fd.Function(first.function_space()), result)
            outputs[0].checkpoint = function
        else:
            for output, value in zip(outputs, np.ravel(result), strict=True):
                output.checkpoint = AdjFloat(value)

    def _adjoint(self) -> Any:
        outputs = self.get_outputs()
        if isinstance(first := outputs[0].output, Carrier):
            return outputs[0].adj_value
        if not isinstance(first, fd.Function):
            return np.array([float(output.adj_value or 0) for output in outputs])
        if isinstance(dual := outputs[0].adj_value, float):
            dual = fd.Cofunction(first.function_space().dual())
        return values_of(dual if isinstance(dual, fd.Cofunction | fd.Function) else fd.assemble(dual)).copy()

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        outputs, variables = self.get_outputs(), self.get_dependencies()
        if all(output.adj_value is None for output in outputs):
            return
        if markings and not any(variable.is_control_dependent for variable in variables):
            return
        result, values = None, [None] * len(self._carriers)
        if isinstance(first := outputs[0].output, Carrier):
            result, saved = first.read(), outputs[0].checkpoint
            values = self._read() if saved is None or saved.inputs is None else saved.inputs
        elif self._reads_inputs:
            values = self._read()
        gradient = Gradient([item for carrier in self._data for item in carrier.wanted(markings)])
        with self._applied(values):
            pulls = self._operation.pull(gradient, self._adjoint(), result, *values[len(self._data) :])
        shares: list[Sums] = []
        for carrier in reversed(self._data):
            shares.insert(0, Sums({key: gradient.sums.pop(key) for key in [*gradient.sums] if carrier.takes(key)}))
        for variable, sums in zip(variables, [*shares, *pulls], strict=True):
            if sums and (variable.is_control_dependent or not markings):
                variable.add_adj_output(sums)
