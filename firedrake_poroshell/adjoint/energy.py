"""The gradient of a nonlinear shell's weighted forces, and of its energy, in the data and in its prestrain."""

import numpy as np

from ..algebra.blocks import Vector, only
from ..algebra.residual import Point, Residual
from ..internals import owned_cell_nodes
from .works import Gradient, RepeatedWorks

STRAINS = ("membrane_rosette", "bending_rosette")


class EnergyWorks:
    def __init__(self, residual: Residual) -> None:
        self._residual, self._works = residual, RepeatedWorks()

    def add_to(self, gradient: Gradient, point: Point, weights: Vector, share: float = 0.0) -> None:
        """Of weights · F, plus a `share` of the energy itself."""
        energy, model = self._residual.energy, self._residual.model
        assert energy is not None
        found = energy.derivatives(point.values, self._residual.stored_forces(weights, point.length), share)
        self._works.add_to(gradient, found.works)
        if model.preload is None or not gradient.wants(model.preload.reference[STRAINS[0]]):
            return
        reference = model.preload.reference
        for name, cells in zip(STRAINS, found.strains.swapaxes(0, 1), strict=True):
            values = np.zeros_like(reference[name].dat.data_ro)
            values[owned_cell_nodes(reference[name])] = cells
            gradient.add(reference[name], values.ravel())
        for name, values in only(energy.from_last_unknowns(found.last_unknowns), model.displacements).items():
            gradient.add(reference[name], values)
