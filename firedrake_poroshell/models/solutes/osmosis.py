"""The pull of a reflected solute on the pore fluid: Darcy's law with p − σπ in place of p."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ...parallel import errors_on_all_ranks
from ..core.data import NON_NEGATIVE, Data, is_uniform, uniform_value
from ..core.model import Model
from ..materials.section import summed
from ..porous.biot_shell import FACES
from ..porous.pore_layer import NORMAL_FLUX
from .in_wall import FACE_DEPTHS, InWall


class Osmosis:
    """It loads the Darcy flux with σ ∇π.

    Args:
        law: RT, or π as a function of an array of concentrations.
    """

    def __init__(self, model: Model, wall: InWall, law: Data | Callable[[np.ndarray], np.ndarray], label: str) -> None:
        pores = wall.medium.pores
        assert pores is not None
        self._comm, self._law, self._factor = model.comm, law, None
        if isinstance(law, ufl.core.expr.Expr) or not callable(law):
            self._factor = model.datum(label, law, bounds=NON_NEGATIVE)
            if not is_uniform(self._factor):
                raise ValueError("osmosis must be one number, RT, or a function of the concentration.")
        column, self._mesh, self._moments = wall.column, pores.mesh, list[tuple[np.ndarray, fd.Function]]()
        depths, test, n, self._count = column.depths, model.test, pores.surface.normal, len(column)
        rises = np.diff(np.eye(len(depths)), axis=0).T @ depths.across_gaps(pores.modes.flux)
        for i, (own, layer) in enumerate(zip(wall.data, pores.layers, strict=True)):
            means = depths.in_slabs(pores.modes.pressure[: layer.count_along])
            across, along = (self._moment(column.placed(i, weights.T).T) for weights in (rises, means))
            model.loads[layer.across] += own.reflection * fd.dot(across, test[layer.across]) * pores.dx
            turns = [fd.cross(test[layer.along][k, :], fd.grad(along[k])) for k in range(layer.count_along)]
            model.loads[layer.along] += own.reflection * fd.dot(n, summed(turns)) * pores.dx
        for face, skin in wall.skins.items():
            rise = self._moment(np.diff(np.eye(len(column)), axis=0)[[FACE_DEPTHS[face]]].T)[0]
            model.loads[NORMAL_FLUX] += skin.reflection * rise * test[NORMAL_FLUX][FACES[face][0]] * pores.dx

    def _moment(self, weights: np.ndarray) -> fd.Function:
        """A Function that follows the product of π at the depths with some columns of weights."""
        function = fd.Function(fd.VectorFunctionSpace(self._mesh, "CG", 1, dim=weights.shape[1]))
        self._moments.append((weights, function))
        return function

    def pressure(self, profile: np.ndarray) -> np.ndarray:
        """π for some concentrations. Collective."""
        if self._factor is not None:
            return float(uniform_value(self._factor)) * profile
        with errors_on_all_ranks(self._comm):
            pressure = np.asarray(self._law(np.maximum(profile, 0)), dtype=float)
            if pressure.shape != profile.shape or not np.isfinite(pressure).all():
                raise ValueError("The law of osmosis must return a finite pressure for each of the concentrations.")
        return pressure

    def slope(self, profile: np.ndarray) -> np.ndarray | float:
        """dπ/dc. A user's law gives only values, so for that it is a difference."""
        if self._factor is not None:
            return float(uniform_value(self._factor))
        step = 1e-6 * (np.abs(profile) + 1e-3 * self._comm.allreduce(np.abs(profile).max(initial=1e-100), op=MPI.MAX))
        return np.asarray((self.pressure(profile + step) - self.pressure(profile - step)) / (2 * step))

    def pull_with(self, pressure: np.ndarray) -> None:
        """Set the load from π at all the depths of the owned vertices."""
        for weights, function in self._moments:
            function.dat.data_wo[:] = (pressure.reshape(-1, self._count) @ weights).reshape(function.dat.data_ro.shape)
