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
from ....warning_classes import WarnOnce
from ...core.data import Expr, Watch
from ...core.model import Output
from ...core.terms import Fields
from .energy import ShellEnergy

FACE_ERROR = 0.3


def _tensor(components: np.ndarray, mixed_factor: float = 1.0) -> np.ndarray:
    return np.asarray(components[..., [[0, 2], [2, 1]]] * [[1, mixed_factor], [mixed_factor, 1]])


def _area(strain: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt((1 + 2 * strain[..., 0]) * (1 + 2 * strain[..., 1]) - 4 * strain[..., 2] ** 2))


class _Results:
    """Those of one set of unknowns, by cell and point."""

    def __init__(self, energy: ShellEnergy, unknowns: np.ndarray) -> None:
        self._energy, self.stressed = energy, energy.at(unknowns)
        self._section, self._frame = self.stressed.section, energy.points.frame
        self._stretch = (energy.points.axes @ self.stressed.shape.frame.tangents).swapaxes(2, 3)
        # The stretch is the interpolated strain's, which the material sees. The displacement only turns it.
        left, _, right = np.linalg.svd(self._stretch, full_matrices=False)
        self._turn = left @ right

    def _stretch_at(self, strain: np.ndarray) -> np.ndarray:
        metric = np.eye(2) + 2 * _tensor(strain)
        root = _area(strain)[..., None, None]
        return np.asarray(
            self._turn @ (metric + root * np.eye(2)) / np.sqrt(np.trace(metric, 0, -2, -1)[..., None, None] + 2 * root)
        )

    def strain(self, order: int) -> np.ndarray:
        return np.asarray(self._frame.swapaxes(2, 3) @ _tensor(self._section[..., 3 * order :]) @ self._frame)

    @cached_property
    def _forces(self) -> list[np.ndarray]:
        """For each layer and depth, Cauchy's stress times the stretch through the thickness."""
        forces = []
        for variables, response in zip(self.stressed.variables, self.stressed.responses, strict=True):
            stretch = np.stack([self._stretch_at(at_depth) for at_depth in variables.swapaxes(0, 1)], axis=1)
            pushed = stretch @ _tensor(response.gradient, 0.5) @ stretch.swapaxes(3, 4)
            forces.append(pushed / _area(variables)[..., None, None])
        return forces

    def resultant(self, order: int) -> np.ndarray:
        pairs = zip(self._energy.layers, self._forces, strict=True)
        return np.asarray(sum(((p.weights * p.z**order)[..., None, None] * forces).sum(axis=1) for p, forces in pairs))

    def shear_force(self) -> np.ndarray:
        return np.asarray(
            (
                self._stretch_at(self._section)
                @ self.stressed.resultants[..., 6:8, None]
                / _area(self._section)[..., None, None]
            )[..., 0]
        )

    @cached_property
    def _thinning(self) -> list[np.ndarray]:
        """For each layer and depth, the stretch through the thickness."""
        pairs = zip(self.stressed.variables, self.stressed.responses, strict=True)
        return [np.sqrt(response.volume_squared) / _area(variables) for variables, response in pairs]

    def thickness(self) -> np.ndarray:
        pairs = zip(self._energy.layers, self._thinning, strict=True)
        return np.asarray(sum((points.weights * stretch).sum(axis=1) for points, stretch in pairs))

    def uptake(self) -> np.ndarray:
        """The pore fluid that the straining has taken up, per area."""
        porous = [points for points in self._energy.layers if points.pores is not None]
        means = [points.picks[self._energy.points.first_mode] for points in porous]
        return np.asarray(-self.stressed.resultants[..., means].sum(axis=2))

    @cached_property
    def face_error(self) -> float:
        """What the curvature would add to the face stresses, as a share of their root mean square. Collective.

        A stretch γ strains the inner face of a tube more than the outer one. The shell's strain misses about 3 γ z/R.
        """
        energy, sums = self._energy, np.zeros(2)
        missed = 3 * _tensor(energy.points.in_frame(energy.element.undeformed.curvatures)) @ _tensor(self._section)
        missed = (missed + missed.swapaxes(2, 3))[..., [0, 1, 0], [0, 1, 1]] / 2
        for points, response in zip(energy.layers, self.stressed.responses, strict=True):
            errors = response.hessian[:, ::3, :, :3, :3] @ (points.z[:, ::3, :, None] * missed[:, None])[..., None]
            stresses = errors[..., 0], response.gradient[:, ::3, :, :3]
            sums += [np.sum(energy.points.weights[:, None, :, None] * values**2) for values in stresses]
        error, whole = energy.mesh.comm.allreduce(sums)
        return float(error / whole) ** 0.5 if whole else 0.0

    def face_stress(self, layer: int, face: int) -> np.ndarray:
        """The face is 0 or −1."""
        return np.asarray(self._forces[layer][:, face] / self._thinning[layer][:, face, :, None, None])

    def von_mises(self, layers: list[int]) -> np.ndarray:
        stresses = np.array([self.face_stress(layer, face) for layer in layers for face in (0, -1)])
        return np.asarray(
            np.sqrt(1.5 * (stresses**2).sum(axis=(3, 4)) - np.trace(stresses, 0, 3, 4) ** 2 / 2).max(axis=0)
        )


class FiniteOutputs:
    """It keeps the results of the last state that it was asked about."""

    def __init__(self, energy: ShellEnergy) -> None:
        self._energy, self._watch = energy, Watch(energy.data, energy.mesh.comm)
        self._last: _Results | None = None
        self._warn, self._stiffens = WarnOnce(), not all(points.layer.sheet.is_linear for points in energy.layers)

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
        results, element = self._results(fields), self._energy.element
        if name in ("face_stress", "von_mises") and "faces" not in self._warn.topics and self._stiffens:
            message = (
                f"The stresses on the faces may be off by {results.face_error:.0%}: the wall is thick, and its "
                "material magnifies the part of the strain that a shell leaves out. membrane_force over "
                "deformed_thickness is the true mean stress."
            )
            self._warn("faces", [message] * (results.face_error > FACE_ERROR))
        values = getattr(results, name)(*arguments)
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
            rules[f"{prefix}outer_stress"] = computed("face_stress", layers[-1], -1)
            rules[f"{prefix}von_mises"] = computed("von_mises", layers)
        return {name: Output(element.surface.mesh, element.degree, rule) for name, rule in rules.items()}
