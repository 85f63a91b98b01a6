"""The equilibrium of a shell in the shape of its mesh, with its prestrain as the unknown."""

from collections.abc import Mapping
from functools import cached_property

import firedrake as fd
import numpy as np

from ....internals import owned_cell_nodes
from ....parallel import anywhere
from ...core.data import Expr
from .energy import ShellEnergy
from .layer_law import Response
from .prestretch import prestretch
from .section_points import LayerPoints
from .strains import Deformation, Linearised

RELIEF, SLACK = 3.0, 0.01
"""The factor by which a compressed cell's membrane is softened, and the share of its tension that counts as none."""


class Prestraining(ShellEnergy):
    """The linear strains of the unknowns are the logarithm of the prestretch.

    Any prestrain that balances the pressure will do. So where this one's compression would buckle the shell, the
    membrane strain may be scaled down, and bending then bears more of the pressure.
    """

    is_symmetric = False

    @cached_property
    def _given_shape(self) -> Deformation:
        return Deformation(self.element.undeformed, np.zeros((len(self.points.weights), self._own)))

    @cached_property
    def _shares(self) -> fd.Function:
        return fd.Function(fd.FunctionSpace(self.mesh, "DG", 0)).assign(1)

    @property
    def data(self) -> list[Expr]:
        return [*super().data, self._shares]

    def shape_at(self, unknowns: np.ndarray, near: Deformation | None = None) -> Deformation:
        shares = self._shares.dat.data_ro[owned_cell_nodes(self._shares)[:, 0]]
        return Linearised(self._given_shape, shares, unknowns[:, : self._own])

    def start_afresh(self) -> None:
        self._shares.assign(1)

    def relieve(self, unknowns: np.ndarray) -> bool:
        """Soften the cells that are in compression, and say whether there are any. Collective."""
        first, second, mixed = np.moveaxis(self.at(unknowns).resultants[..., :3], -1, 0)
        mean, radius = (first + second) / 2, np.hypot(first - second, mixed) / 2
        is_squeezed = (mean - radius).min(axis=1) < -SLACK * (mean + radius).max(axis=1)
        self._shares.dat.data[owned_cell_nodes(self._shares)[is_squeezed, 0]] /= RELIEF
        return anywhere(self.mesh.comm, is_squeezed.any())

    def store(self, unknowns: np.ndarray, fields: Mapping[str, fd.Function]) -> None:
        """Write the strains of a prestrain."""
        for kind, values in zip(("membrane", "bending"), self.shape_at(unknowns).values.swapaxes(0, 1), strict=True):
            (field := fields[f"{kind}_rosette"]).dat.data_wo[owned_cell_nodes(field)] = values

    def store_transposed(self, pulls: Mapping[str, fd.Function]) -> np.ndarray:
        """The pull on each cell's unknowns, from those on the strains that `store` writes."""
        result = np.zeros((len(self.points.weights), sum(values.shape[1] for values in self.values.values())))
        fields, slopes = [pulls[f"{kind}_rosette"] for kind in ("membrane", "bending")], self.shape_at(result).slopes
        strains = np.stack([field.dat.data_ro[owned_cell_nodes(field)] for field in fields], axis=1)
        result[:, : self._own] = (strains.reshape(len(slopes), 1, slopes.shape[1]) @ slopes)[:, 0]
        return result

    def respond(self, points: LayerPoints, variables: np.ndarray) -> Response:
        held, count = variables.copy(), 3 + 2 * self.element.shears
        held[..., :count] = 0
        offset, matrix = prestretch(variables, self.element.shears)
        response = super().respond(points, offset + held)
        tangent = matrix.swapaxes(3, 4) @ response.hessian
        for i, step in enumerate(1e-30j * np.eye(variables.shape[3])[:count]):
            moved, turned = (part.imag * 1e30 for part in prestretch(variables + step, self.element.shears))
            stress = (response.hessian @ moved[..., None])[..., 0]
            tangent[..., i] = (stress[..., None, :] @ matrix + response.gradient[..., None, :] @ turned)[..., 0, :]
        response.pull_back(matrix)
        response.hessian = tangent
        return response
