"""What the levels of `Strip` need from the meshes of the fluids, which they treat as one fluid in several pieces."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ...algebra.matrices import along_diagonal
from ...geometry.interpolation import resampled
from ...geometry.names import facet_nodes
from ...internals import owned_nodes
from ...models.core.descriptions import FluidBlocks, InterfaceBlocks
from .boundary_layers import line_interpolation
from .coarse_spaces import aggregates, cluster_weights, graded, is_roomy, linear_interpolation, nodes_in_flat_cells

FLATNESS = 8
"""Gmsh's scattered slivers stay below this, and do no harm."""


class FluidNodes:
    """Masks are over this rank's values of all the `velocities`, one field after another."""

    def __init__(
        self, fluids: Sequence[FluidBlocks], interfaces: Sequence[InterfaceBlocks], spaces: dict[str, fd.FunctionSpace]
    ) -> None:
        self.velocities, self.pressures = [f.velocity for f in fluids], [f.pressure for f in fluids]
        self.dimension = fluids[0].mesh.geometric_dimension
        self._fluids, self._spaces = fluids, spaces
        self._wetted = {name: where for interface in interfaces for name, where in interface.facets.items()}

    def _mask(self, nodes_of: Callable[[FluidBlocks, fd.FunctionSpace], Sequence[int] | np.ndarray]) -> np.ndarray:
        pairs = [(fluid, self._spaces[fluid.velocity]) for fluid in self._fluids]
        marks = [np.isin(np.arange(owned_nodes(space)), nodes_of(fluid, space)) for fluid, space in pairs]
        return np.repeat(np.concatenate(marks), self.dimension)

    @cached_property
    def is_wetted(self) -> np.ndarray:
        wetted = self._wetted
        return self._mask(lambda f, space: facet_nodes(space, wetted[f.velocity]) if f.velocity in wetted else [])

    @cached_property
    def is_coupled(self) -> np.ndarray:
        """On the wall or on an outlet."""
        return self.is_wetted | self._mask(lambda f, space: facet_nodes(space, f.outlets) if f.outlets else [])

    @cached_property
    def is_in_flat_cell(self) -> np.ndarray:
        return self._mask(lambda _, space: nodes_in_flat_cells(space, FLATNESS))

    @property
    def beyond_smoothing(self) -> np.ndarray:
        return np.asarray(self.is_coupled | self.is_in_flat_cell)

    @cached_property
    def lines(self) -> scipy.sparse.csr_matrix:
        """The `line_interpolation` of every component."""
        spaces = [self._spaces[name] for name in self.velocities]
        fixed = np.split(self.is_coupled[:: self.dimension], np.cumsum([owned_nodes(space) for space in spaces])[:-1])
        nodal = scipy.sparse.block_diag(
            [line_interpolation(s, FLATNESS, f) for s, f in zip(spaces, fixed, strict=True)]
        )
        return scipy.sparse.kron(nodal, scipy.sparse.identity(self.dimension), format="csr")

    def linear_interpolation(self) -> PETSc.Mat:
        return along_diagonal([linear_interpolation(self._spaces[name]) for name in self.velocities])

    def vertices(self) -> np.ndarray:
        meshes = [fluid.mesh for fluid in self._fluids]
        return np.vstack([resampled(m.coordinates, fd.VectorFunctionSpace(m, "CG", 1)).dat.data_ro for m in meshes])

    def vertices_on_boundary(self) -> np.ndarray:
        spaces = [self._spaces[name] for name in self.pressures]
        return np.concatenate([np.isin(np.arange(owned_nodes(s)), facet_nodes(s, "on_boundary")) for s in spaces])

    def vertices_on_interface(self) -> np.ndarray:
        """On the wall, on an outlet, or in a flat cell, across which a pressure hardly varies."""
        marks = []
        for fluid in self._fluids:
            space, places = self._spaces[fluid.pressure], [*fluid.outlets]
            places += [self._wetted[fluid.velocity]] if fluid.velocity in self._wetted else []
            chosen = np.r_[facet_nodes(space, places) if places else [], nodes_in_flat_cells(space, FLATNESS).ravel()]
            marks.append(np.isin(np.arange(owned_nodes(space)), chosen))
        return np.concatenate(marks)

    def cluster_weights(self, mass: PETSc.Mat, *, is_graded: bool = False) -> PETSc.Mat:
        """Clusters must overlap to bend with a narrow channel. Elsewhere that would only fill the factors."""
        on_boundary, clusters = self.vertices_on_boundary(), aggregates(mass, "pressure_aggregates_")
        weights = cluster_weights(clusters, mass, ~is_roomy(mass, on_boundary))
        return graded(weights, clusters, mass, on_boundary) if is_graded else weights
