"""From a cell's strains to the variables of each layer at its points, and back to their forces.

Between the two stand the *section's* variables at each quadrature point: the membrane and the bending strain in an
orthonormal frame, any shear strain, and the pore pressure's modes in each layer.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ....geometry.entities import basis_at, scalar_element
from ...core.data import is_uniform, uniform_value
from ...materials.section import Layer
from ..edge_strains import Frame
from .edge_frames import unit
from .layer_law import DEPTH_WEIGHTS, DEPTHS, LayerLaw, Saturation
from .strains import Undeformed


class SectionPoints:
    """Attributes: `axes` holds the frame's vectors by their components in the reference cell."""

    def __init__(self, undeformed: Undeformed, spaces: dict[str, fd.FunctionSpace], pressure: str, modes: int) -> None:
        rule, mesh = undeformed.rule, spaces["displacement"].mesh()
        frame, self._strain_basis = Frame.of(mesh.coordinates, rule), undeformed.strain_basis
        first = unit(frame.tangents[:, :, 0])
        self.frame = np.stack([first, np.cross(undeformed.sign * frame.normal, first)], axis=2)
        self.axes, self.weights = self.frame @ frame.duals.swapaxes(2, 3), rule.weights * frame.area
        # The three extensions give the covariant components.
        covariant = np.array([[[0, 0, 1], [-0.5, 0.5, 0.5]], [[-0.5, 0.5, 0.5], [0, 1, 0]]])
        left, right = self.axes[:, :, [0, 1, 0], :, None], self.axes[:, :, [0, 1, 1], None, :]
        self._to_frame = np.tensordot(left * right, covariant, 2)
        self._shear = np.zeros((*self.weights.shape, 0, 0))
        if "shear_strain" in spaces:
            self._shear = self.axes @ rule.basis(spaces["shear_strain"]).values.transpose(2, 0, 1)
        nodal = basis_at(scalar_element(spaces[pressure]), rule.points) if modes else np.zeros((0, len(rule.points)))
        self._pressure = np.einsum("ij,nq->qijn", np.eye(modes), nodal).reshape(
            len(rule.points), modes, modes * len(nodal)
        )
        self.first_mode = 6 + self._shear.shape[2]
        self.size, self._others = self.first_mode + modes, self._shear.shape[3] + self._pressure.shape[2]

    def in_frame(self, extensions: np.ndarray) -> np.ndarray:
        """A tensor's components, from its values along the edge vectors at each point."""
        return np.asarray((self._to_frame @ extensions[..., None])[..., 0])

    def _of_strains(self, strains: np.ndarray) -> np.ndarray:
        """They have a further, last axis."""
        cells, _, nodes, _, width = strains.shape
        extensions = self._strain_basis.T @ strains.reshape(cells, 2, nodes, 3 * width)
        extensions = extensions.reshape(cells, 2, self.weights.shape[1], 3, width).swapaxes(1, 2)
        return np.asarray((self._to_frame[:, :, None] @ extensions).reshape(*self.weights.shape, 6, width))

    def variables(self, strains: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """A cell's unknowns end with those of the shear strain and of the pressure."""
        others = unknowns[:, None, unknowns.shape[1] - self._others :, None]
        shear, pressure = np.split(others, [self._shear.shape[3]], axis=2)
        parts = self._of_strains(strains[..., None]), self._shear @ shear, self._pressure @ pressure
        return np.concatenate(parts, axis=2)[..., 0]

    def matrices(self, of_strains: np.ndarray) -> np.ndarray:
        """The derivative of the variables in all the unknowns, from that of the strains in the shell's own."""
        (cells, count, width), shears = of_strains.shape, self._shear.shape[3]
        matrices = np.zeros((*self.weights.shape, self.size, width + self._pressure.shape[2]))
        matrices[:, :, :6, :width] = self._of_strains(of_strains.reshape(cells, 2, count // 6, 3, width))
        matrices[:, :, 6 : self.first_mode, width - shears : width] = self._shear
        matrices[:, :, self.first_mode :, width:] = self._pressure
        return matrices

    def transposed(self, resultants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What does the same work on the strains, and on the last unknowns."""
        weighted = self.weights[..., None] * resultants
        extensions = weighted[..., :6].reshape(*self.weights.shape, 2, 3) @ self._to_frame
        shear, pressure = weighted[:, :, None, 6 : self.first_mode], weighted[:, :, None, self.first_mode :]
        others = np.concatenate([shear @ self._shear, pressure @ self._pressure], axis=3).sum(axis=(1, 2))
        return self._strain_basis @ extensions.swapaxes(1, 2), others


class LayerPoints:
    """Arrays are indexed by cell, depth and point.

    Args:
        modes: The places of its pore pressure's among the section's variables.
    """

    thickness: np.ndarray
    weights: np.ndarray
    z: np.ndarray

    def __init__(
        self, law: LayerLaw, layer: Layer, pores: Saturation | None, first_mode: int, modes: Sequence[int]
    ) -> None:
        self.law, self.layer, self.pores = law, layer, pores
        self.picks, self._modes = np.array([*range(first_mode), *modes]), len(modes)
        self._slots = np.array([0, 1, 2, *range(first_mode - 3), *[law.count - 1] * len(modes)])
        self.prestretch: tuple[np.ndarray, np.ndarray] | None = None

    def refresh(self) -> None:
        place = fd.as_vector([self.layer.thickness, self.layer.centre])
        values = uniform_value(place)[None, None, None] if is_uniform(place) else self.law.at_points(place)
        self.thickness = values[..., 0]
        self.weights = self.thickness * DEPTH_WEIGHTS[:, None] / 2
        self.z = z = values[..., 1] + self.thickness * DEPTHS[:, None] / 2
        # Those of the picked variables in the law's.
        self._factors = np.ones((*z.shape, len(self.picks)))
        self._factors[..., 3:6] = z[..., None]
        if self._modes:
            self._factors[..., -self._modes :] = np.polynomial.legendre.legvander(DEPTHS, self._modes - 1)[:, None]

    def variables(self, section: np.ndarray) -> np.ndarray:
        """The law's, counted from the shape of the mesh."""
        return np.asarray((self._factors * section[:, None, :, self.picks]) @ np.eye(self.law.count)[self._slots])

    def resultants(self, stresses: np.ndarray) -> np.ndarray:
        return np.asarray((self.weights[..., None] * self._factors * stresses[..., self._slots]).sum(axis=1))

    def moduli(self, hessians: np.ndarray) -> np.ndarray:
        factors = self._factors
        weights = self.weights[..., None, None] * factors[..., None] * factors[..., None, :]
        return np.asarray(
            sum(weights[:, i] * hessians[:, i][..., self._slots[:, None], self._slots] for i in range(len(DEPTHS)))
        )
