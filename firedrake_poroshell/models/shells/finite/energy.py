"""The energy that a shell and its pores store at large deformation, cell by cell."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError

from ....geometry.entities import cell_corners, cell_values
from ....internals import owned_cell_nodes
from ....mesh_files.contents import format_point
from ....parallel import anywhere
from ...core.data import Expr
from ...core.model import Model
from ...core.terms import Fields
from ...materials.section import Section
from .derivatives import Derivatives, derivatives
from .element import FiniteHybridElement
from .layer_law import LayerLaw, Response, Saturation
from .prestretch import prestretch
from .section_points import LayerPoints, SectionPoints
from .strains import Deformation


class BrokenCell(ConvergenceError, ValueError):
    """A deformation that no shell can have."""


class ShellEnergy:
    """An `Energy`.

    Args:
        prestrain: The fields whose linear strains are the logarithm of the prestretch, if there is one.
        wall: The model that has the pores, the name of their pressure, and those of each layer.
        laws: Another energy's, whose kernels it then shares.
    """

    is_symmetric, revision = True, 0

    def __init__(
        self,
        element: FiniteHybridElement,
        section: Section,
        shear_factor: Expr,
        prestrain: Fields | None = None,
        wall: tuple[Model, str, Sequence[Saturation | None]] | None = None,
        laws: Sequence[LayerLaw] | None = None,
    ) -> None:
        self.element, self.arguments, self._prestrain = element, (element, section, shear_factor), prestrain
        self.wall, self.mesh, self.positions = wall, element.surface.mesh, element.position.dat.data_ro
        model, pressure, pores = wall or (element.shell, "", [None] * len(section.layers))
        modes = [int(component) for own in pores if own is not None for component in own.components]
        self.points, self.layers = SectionPoints(element.undeformed, model.spaces, pressure, len(modes)), list[Any]()
        first = self.points.first_mode
        pairs, factor = list(zip(section.layers, pores, strict=True)), shear_factor if element.shears else None
        laws = laws or [LayerLaw(element.surface, element.undeformed.rule, layer, factor, own) for layer, own in pairs]
        for law, (layer, own) in zip(laws, pairs, strict=True):
            places = [first + modes.index(component) for component in (() if own is None else own.components)]
            self.layers.append(LayerPoints(law, layer, own, first, places))
        self.values = {}
        for name in element.shell.displacements:
            nodes, size = owned_cell_nodes(model.spaces[name]), model.spaces[name].block_size
            self.values[name] = (size * nodes[..., None] + np.arange(size)).reshape(len(nodes), size * nodes.shape[1])
        if modes:
            nodes, size = owned_cell_nodes(model.spaces[pressure]), model.spaces[pressure].block_size
            self.values[pressure] = np.hstack([size * nodes + mode for mode in modes])
        self._own = sum(element.undeformed.sizes)

    def saturated(self, wall: Model, pressure: str, pores: Sequence[Saturation | None]) -> "ShellEnergy":
        return ShellEnergy(*self.arguments, self._prestrain, (wall, pressure, pores))

    @property
    def data(self) -> list[Expr]:
        laws = [points.law.density([fd.Constant(0.0)] * 7)[0] for points in self.layers]
        return [*laws, *(points.layer.thickness for points in self.layers), *(self._prestrain or {}).values()]

    def refresh(self) -> None:
        self.revision += 1
        for points in self.layers:
            points.refresh()
        if self._prestrain is not None:
            cells = len(self.points.weights)
            strains = [cell_values(self._prestrain[f"{kind}_rosette"])[:cells] for kind in ("membrane", "bending")]
            self.presection = section = self.points.variables(
                np.stack(strains, axis=1), self.unknowns_of(self._prestrain)
            )
            for points in self.layers:
                points.prestretch = prestretch(points.variables(section), self.element.shears)

    def unknowns_of(self, fields: Mapping[str, fd.Function]) -> np.ndarray:
        """Those of each cell. A pressure that is missing is zero."""
        return np.hstack(
            [
                fields[name].dat.data_ro_with_halos.ravel()[values]
                if name in self.element.shell.displacements or fields is not self._prestrain
                else np.zeros(values.shape)
                for name, values in self.values.items()
            ]
        )

    def shape_at(self, unknowns: np.ndarray, near: Deformation | None = None) -> Deformation:
        with np.errstate(all="ignore"):
            flipped = None if near is None else near.edges.flipped
            return Deformation(self.element.undeformed, unknowns[:, : self._own], flipped)

    def at(self, unknowns: np.ndarray, near: Deformation | None = None) -> "EnergyAt":
        with np.errstate(all="ignore"):
            return EnergyAt(self, unknowns, near)

    def respond(self, points: LayerPoints, variables: np.ndarray) -> Response:
        """A layer's response to the variables that count from the shape of the mesh."""
        if (stretch := points.prestretch) is not None:
            offset, matrix = stretch
            variables = offset + np.einsum("...ij,...j", matrix, variables)
        first, second, mixed = np.moveaxis(variables[..., :3], -1, 0)
        is_open = (first > -0.5) & ((first + 0.5) * (second + 0.5) > mixed**2)
        self.require(is_open, f"{points.layer.label or 'its '}face is squeezed or bent through itself")
        response = points.law(variables)
        is_sound = np.isfinite(response.energy) & (response.volume_squared > 0)
        self.require(is_sound, f"{points.layer.label or 'its '}material has no stress or no thickness at this strain")
        if stretch is not None:
            response.pull_back(matrix)
        return response

    def require(self, is_sound: np.ndarray, fault: str) -> None:
        """Of all that belongs to each cell. Collective."""
        is_broken, comm = np.asarray(~is_sound.all(axis=tuple(range(1, is_sound.ndim)))), self.mesh.comm
        if anywhere(comm, is_broken.any()):
            centres = cell_corners(self.mesh)[: len(is_broken)][is_broken].mean(axis=1).tolist()
            place = min(centre for own in comm.allgather(sorted(centres)[:1]) for centre in own)
            count = comm.allreduce(len(centres))
            raise BrokenCell(
                f"{count} cell(s) of the shell would invert. In that at {format_point(place)}, {fault}. "
                "If the shell only bends sharply there, refine the mesh."
            )


class EnergyAt:
    """The energy at some unknowns.

    Near an earlier iterate, the material sees the strain that the iterate's tangent predicts, and the rest of it
    only to first order. That is Newton's method for the Hu–Washizu form. It is not thrown by the stretch that a step
    along the tangent adds to a thin shell, and so takes much longer steps.
    """

    def __init__(self, energy: ShellEnergy, unknowns: np.ndarray, near: Deformation | None) -> None:
        self._energy, self.unknowns, self.shape = energy, unknowns, energy.shape_at(unknowns, near)
        is_upright = ~self.shape.edges.is_folded & np.isfinite(self.shape.values).all(axis=(1, 2, 3))
        if near is not None:
            is_upright &= ((self.shape.normal * near.normal).sum(axis=2) > 0).all(axis=1)
        energy.require(is_upright, "the surface turns inside out")
        strains = self.shape.values if near is None else near.extrapolated(self.shape.unknowns)
        self.section = energy.points.variables(strains, unknowns)
        self._rest = None if near is None else energy.points.variables(self.shape.values - strains, 0 * unknowns)
        self.variables = [points.variables(self.section) for points in energy.layers]
        pairs = zip(energy.layers, self.variables, strict=True)
        self.responses = [energy.respond(points, variables) for points, variables in pairs]

    @cached_property
    def resultants(self) -> np.ndarray:
        resultants = np.zeros_like(self.section)
        for points, response in zip(self._energy.layers, self.responses, strict=True):
            resultants[..., points.picks] += points.resultants(response.gradient)
        return resultants

    @cached_property
    def _moduli(self) -> np.ndarray:
        moduli = np.zeros((*self.section.shape, self.section.shape[2]))
        for points, response in zip(self._energy.layers, self.responses, strict=True):
            moduli[..., points.picks[:, None], points.picks] += points.moduli(response.hessian)
        return moduli

    @property
    def strain_energy(self) -> float:
        """That of the owned cells, less the work of the pressure."""
        first = self._energy.points.first_mode
        stored = -(self.resultants[..., first:] * self.section[..., first:]).sum(axis=2)
        for points, response in zip(self._energy.layers, self.responses, strict=True):
            stored += (points.weights * response.energy).sum(axis=1)
        return float(np.vdot(self._energy.points.weights, stored))

    @property
    def compression(self) -> np.ndarray:
        """Over the owned cells, the sums of the squares of the compressive membrane force and of the whole one."""
        first, second, mixed = np.moveaxis(self.resultants[..., :3].mean(axis=1), -1, 0)
        mean, radius = (first + second) / 2, np.hypot(first - second, mixed) / 2
        return np.array([np.sum(np.maximum(radius - mean, 0) ** 2), np.sum(mean**2 + radius**2)])

    def forces(self) -> np.ndarray:
        self._energy.element.follow(self.shape)
        resultants = self.resultants
        if self._rest is not None:
            resultants = resultants + (self._moduli @ self._rest[..., None])[..., 0]
        stresses, others = self._energy.points.transposed(resultants)
        forces, (cells, count, width) = np.zeros_like(self.unknowns), self.shape.matrices.shape
        forces[:, :width] = (stresses.reshape(cells, 1, count) @ self.shape.matrices)[:, 0]
        forces[:, forces.shape[1] - others.shape[1] :] += others
        return forces

    def material_tangent(self) -> np.ndarray:
        points = self._energy.points
        matrices = points.matrices(self.shape.matrices)
        flat = len(matrices), points.weights.shape[1] * points.size, matrices.shape[3]
        slopes = matrices if self.shape.slopes is self.shape.matrices else points.matrices(self.shape.slopes)
        stresses = (points.weights[..., None, None] * self._moduli) @ slopes
        return np.asarray(matrices.reshape(flat).swapaxes(1, 2) @ stresses.reshape(flat))

    def tangent(self) -> np.ndarray:
        self._energy.element.follow(self.shape)
        matrices, stresses = self.material_tangent(), self._energy.points.transposed(self.resultants)[0]
        self.shape.add_stretching(matrices, stresses)
        self.shape.add_bending(matrices, stresses)
        return matrices

    def _changes(self, direction: np.ndarray) -> np.ndarray:
        own = self.shape.unknowns + direction[:, : self.shape.unknowns.shape[1]]
        return self._energy.points.variables(self.shape.extrapolated(own) - self.shape.values, direction)

    def stiffening(self, direction: np.ndarray) -> np.ndarray:
        """What the membrane forces of a change in the unknowns add to the tangent."""
        resultants = (self._moduli @ self._changes(direction)[..., None])[..., 0]
        matrices = np.zeros((*self.unknowns.shape, self.unknowns.shape[1]))
        self.shape.add_stretching(matrices, self._energy.points.transposed(resultants)[0])
        return matrices

    def derivatives(self, weights: np.ndarray, share: float = 0.0) -> Derivatives:
        return derivatives(self._energy, self, weights, share)
