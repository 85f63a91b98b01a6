"""The strains, Cauchy stresses and resultants of a shell at large deformation.

They are found at the quadrature points, and projected onto the output's polynomials.
"""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ....geometry.entities import basis_at, scalar_element
from ....internals import owned_cell_nodes
from ...core.data import Expr, Watch
from ...core.model import Output
from ...core.terms import Fields
from .energy import ShellEnergy


def _tensor(components: np.ndarray, mixed_factor: float = 1.0) -> np.ndarray:
    return np.asarray(components[..., [[0, 2], [2, 1]]] * [[1, mixed_factor], [mixed_factor, 1]])


class _Results:
    """Those of one set of unknowns, by cell and point."""

    def __init__(self, energy: ShellEnergy, unknowns: np.ndarray) -> None:
        self._energy, self.stressed = energy, energy.at(unknowns)
        self._section, self._frame = self.stressed.section, energy.points.frame
        self._stretch = (energy.points.axes @ self.stressed.shape.frame.tangents).swapaxes(2, 3)
        self._area = np.sqrt(np.linalg.det(np.eye(2) + 2 * _tensor(self._section)))[..., None, None]
        # The stretch is the interpolated strain's, which the material sees. The displacement only turns it.
        left, _, right = np.linalg.svd(self._stretch, full_matrices=False)
        self._turn = left @ right

    def _stretch_at(self, strain: np.ndarray) -> np.ndarray:
        metric = np.eye(2) + 2 * _tensor(strain)
        root = np.sqrt(np.linalg.det(metric))[..., None, None]
        return np.asarray(
            self._turn @ (metric + root * np.eye(2)) / np.sqrt(np.trace(metric, 0, -2, -1)[..., None, None] + 2 * root)
        )

    def strain(self, order: int) -> np.ndarray:
        return np.asarray(self._frame.swapaxes(2, 3) @ _tensor(self._section[..., 3 * order :]) @ self._frame)

    def resultant(self, order: int) -> np.ndarray:
        stretch, pulled_back = self._stretch_at(self._section), _tensor(self.stressed.resultants[..., 3 * order :], 0.5)
        return np.asarray(stretch @ pulled_back @ stretch.swapaxes(2, 3) / self._area)

    def shear_force(self) -> np.ndarray:
        return np.asarray(
            (self._stretch_at(self._section) @ self.stressed.resultants[..., 6:8, None] / self._area)[..., 0]
        )

    def thickness(self) -> np.ndarray:
        thickness = 0.0
        for points, variables, response in zip(
            self._energy.layers, self.stressed.variables, self.stressed.responses, strict=True
        ):
            areas = np.sqrt(np.linalg.det(np.eye(2) + 2 * _tensor(variables)))
            thickness += (points.weights * np.sqrt(response.volume_squared) / areas).sum(axis=1)
        return np.asarray(thickness)

    def uptake(self) -> np.ndarray:
        """The pore fluid that the straining has taken up, per area."""
        porous = [points for points in self._energy.layers if points.pores is not None]
        means = [points.picks[self._energy.points.first_mode] for points in porous]
        return np.asarray(-self.stressed.resultants[..., means].sum(axis=2))

    @cached_property
    def _face_stresses(self) -> list[list[np.ndarray]]:
        stresses: list[list[np.ndarray]] = []
        for variables, response in zip(self.stressed.variables, self.stressed.responses, strict=True):
            stresses.append([])
            for face in (0, -1):
                stretch, volume = self._stretch_at(variables[:, face]), np.sqrt(response.volume_squared[:, face])
                pushed = stretch @ _tensor(response.gradient[:, face], 0.5) @ stretch.swapaxes(2, 3)
                stresses[-1].append(pushed / volume[..., None, None])
        return stresses

    def face_stress(self, layer: int, face: int) -> np.ndarray:
        return self._face_stresses[layer][face]

    def von_mises(self, layers: list[int]) -> np.ndarray:
        stresses = np.array([self._face_stresses[layer] for layer in layers])
        return np.asarray(
            np.sqrt(1.5 * (stresses**2).sum(axis=(4, 5)) - np.trace(stresses, 0, 4, 5) ** 2 / 2).max(axis=(0, 1))
        )


class FiniteOutputs:
    """It keeps the results of the last state that it was asked about."""

    def __init__(self, energy: ShellEnergy) -> None:
        self._energy, self._watch = energy, Watch(energy.data, energy.mesh.comm)
        self._last: _Results | None = None

    def _results(self, fields: Fields) -> _Results:
        energy, unknowns = self._energy, self._energy.unknowns_of(fields)
        is_same = self._last is not None and np.array_equal(unknowns, self._last.stressed.unknowns)
        if self._watch.changed() or not energy.mesh.comm.allreduce(is_same, op=MPI.LAND):
            energy.refresh()
            self._last = _Results(energy, unknowns)
            self._watch.settle()
        assert self._last is not None
        return self._last

    def field(self, name: str, *arguments: object, fields: Fields) -> fd.Function:
        values, element = getattr(self._results(fields), name)(*arguments), self._energy.element
        scalar, shape = fd.FiniteElement("DG", fd.triangle, element.degree), values.shape[2:]
        space = fd.FunctionSpace(element.surface.mesh, fd.TensorElement(scalar, shape=shape) if shape else scalar)
        rule, function = element.undeformed.rule, fd.Function(space)
        basis = basis_at(scalar_element(space), rule.points)
        projection = np.linalg.solve(basis * rule.weights @ basis.T, basis * rule.weights)
        function.dat.data_wo[owned_cell_nodes(space)] = np.einsum("nq,cq...->cn...", projection, values)
        return function

    def _koiter_shear_force(self, fields: Fields) -> Expr:
        element = self._energy.element
        tangents = fd.grad(element.position + fields["displacement"]) * (jacobian := fd.Jacobian(element.surface.mesh))
        duals = tangents * fd.inv(tangents.T * tangents)
        slopes = fd.dot(fd.grad(self.field("resultant", 1, fields=fields)), jacobian)
        return duals * tangents.T * fd.as_vector([fd.inner(slopes[i, :, :], duals) for i in range(3)])

    def outputs(self) -> dict[str, Output]:
        element, count = self._energy.element, len(self._energy.layers)

        def computed(name: str, *arguments: object) -> Callable[[Fields], Expr]:
            return lambda fields: self.field(name, *arguments, fields=fields)

        rules = {
            "rotation": lambda fields: element.director(fields) - element.own_normal,
            "membrane_strain": computed("strain", 0),
            "bending_strain": computed("strain", 1),
            "membrane_force": computed("resultant", 0),
            "bending_moment": computed("resultant", 1),
            "shear_force": computed("shear_force") if element.shears else self._koiter_shear_force,
            "deformed_thickness": computed("thickness"),
        }
        groups = {"": list(range(count))} | {p.layer.prefix: [i] for i, p in enumerate(self._energy.layers)}
        for prefix, layers in groups.items():
            rules[f"{prefix}inner_stress"] = computed("face_stress", layers[0], 0)
            rules[f"{prefix}outer_stress"] = computed("face_stress", layers[-1], 1)
            rules[f"{prefix}von_mises"] = computed("von_mises", layers)
        return {name: Output(element.surface.mesh, element.degree, rule) for name, rule in rules.items()}
