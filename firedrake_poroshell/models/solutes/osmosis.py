"""The pull of a reflected solute on the pore fluid: Darcy's law with p − σπ in place of p."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from ...parallel import errors_on_all_ranks
from ..core.data import NON_NEGATIVE, Data, is_uniform, uniform_value
from ..core.model import Model
from ..porous.biot_shell import NORMAL_FLUX, TANGENTIAL_FLUX
from .in_wall import InWall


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
        depths, count = wall.depths, pores.spaces[TANGENTIAL_FLUX].block_size
        self._count = len(depths)
        rises = np.diff(np.eye(len(depths)), axis=0).T @ depths.across_gaps(pores.modes.flux)
        weights = rises, depths.in_slabs(pores.modes.pressure[:count])
        self._moments = [(w, fd.Function(fd.VectorFunctionSpace(pores.mesh, "CG", 1, dim=w.shape[1]))) for w in weights]
        (_, across), (_, along) = self._moments
        reflection, test, n = wall.data.reflection, model.test, pores.surface.normal
        model.loads[NORMAL_FLUX] += reflection * fd.dot(across, test[NORMAL_FLUX]) * pores.dx
        work = fd.dot(n, sum(fd.cross(test[TANGENTIAL_FLUX][i, :], fd.grad(along[i])) for i in range(count)))
        model.loads[TANGENTIAL_FLUX] += reflection * work * pores.dx

    def pressure(self, profile: np.ndarray) -> np.ndarray:
        """π for some concentrations. Collective."""
        if self._factor is not None:
            return float(uniform_value(self._factor)) * profile
        with errors_on_all_ranks(self._comm):
            pressure = np.asarray(self._law(np.maximum(profile, 0)), dtype=float)
            if pressure.shape != profile.shape or not np.isfinite(pressure).all():
                raise ValueError("The law of osmosis must return a finite pressure for each of the concentrations.")
        return pressure

    def pull_with(self, pressure: np.ndarray) -> None:
        """Set the load from π at all the depths of the owned vertices."""
        for weights, function in self._moments:
            function.dat.data_wo[:] = (pressure.reshape(-1, self._count) @ weights).reshape(function.dat.data_ro.shape)
