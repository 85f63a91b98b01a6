"""The iterative preset for a Stokes fluid, with or without a wall: the levels that `Strip` works on."""

from collections.abc import Mapping
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ...algebra.assembly import Assembly
from ...algebra.krylov.default_options import WORKSPACE
from ...algebra.matrices import (
    cut,
    keep_one_triangle,
    merged,
    product,
    side_by_side,
    submatrix,
    transposed,
    unit_columns,
)
from ...algebra.scaling import ScaledSystem
from ...geometry.interpolation import resampled
from ...geometry.names import facet_nodes
from ...models.core.descriptions import FluidBlocks, InterfaceBlocks
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply
from ...preconditioners.core.galerkin import CoarseSpace
from ...preconditioners.strip import APPCTX_KEY, COARSE, StripOperators
from .coarse_spaces import (
    aggregates,
    cluster_weights,
    in_scaled_unknowns,
    is_roomy,
    linear_interpolation,
    nodes_in_flat_cells,
    restricted,
    rigid_pieces,
)
from .recipe import DIRECT_LIMIT, Preconditioning

STRIP = {"pc_type": "python", "pc_python_type": "firedrake_poroshell.preconditioners.Strip"}
MOTIONS, CLUSTERS, INTERFACE = "motions", "clusters", "interface"
"""The fluid's groups of coarse unknowns. Each of the wall's fields is a group as well."""
FLATNESS = 8
"""Gmsh's scattered slivers stay below this, and do no harm."""
COMPLIANCE = 4
"""How far a velocity yields to a unit force, for the coarse pressures, which rigid motions alone would not stabilise.
It stands for both finer levels. The steps hardly depend on it."""


class FluidPreconditioning(Preconditioning):
    harmless_error = 0.0
    coarsened = ("velocity",)
    options: Mapping[str, Any] = {**STRIP, f"strip_coarse_{WORKSPACE}": COARSE[WORKSPACE]}

    def __init__(self, assembly: Assembly, spaces: Mapping[str, fd.FunctionSpace], fluid: FluidBlocks) -> None:
        unknowns = sum(space.dim() for space in spaces.values())
        self.default_preset = (
            "direct" if unknowns <= DIRECT_LIMIT or fluid.mesh.geometric_dimension == 2 else "iterative"
        )
        self._mesh, self._spaces, self._interface = fluid.mesh, spaces, assembly.model.blocks_of(InterfaceBlocks)
        self._wall_fields = [name for name in spaces if name not in ("pressure", "velocity")]
        self._outlets = fluid.outlets
        if self._interface is not None and self._interface.is_permeable:
            self.fluxes = {"the flux into the wall": (self._interface.multiplier, "velocity")}
        self._mass = assembly.bilinear(fluid.pressure_mass.items())

    def needs_entries(self, parameters: Mapping[str, Any]) -> bool:
        return not self.is_chosen_by(parameters)

    def operators(self, system: ScaledSystem, step: float) -> dict[str, Any]:
        return {APPCTX_KEY: self._levels(system, step)}

    def _levels(self, system: ScaledSystem, step: float) -> StripOperators:
        interface = self._beyond_smoothing
        inside = ~interface
        parts = [(inside, inside), (inside, interface), (interface, interface)]
        viscous, drag, friction = cut(system.block("velocity", "velocity"), *parts)
        gradient, outflow = cut(system.block("velocity", "pressure"), (inside, None), (interface, None))
        outflow = transposed(outflow)
        compression = system.block("pressure", "pressure")

        self._mass.refresh()
        mass = self._mass.matrix.block("pressure", "pressure")
        weights = self._cluster_weights(mass)
        middle_space, middle, motions = self._middle_level(system, viscous, inside, weights)
        keep_one_triangle(viscous)
        motions, stiffness, _ = restricted(middle, motions)
        clusters = self._coarse_pressures(system, weights, gradient)
        schur = system.transform("pressure", "pressure", mass)
        schur.scale(-1)

        forces, moments = product(gradient, clusters), transposed(product(middle_space, motions))
        pushes, roots = product(moments, forces), forces.createVecLeft()
        roots.array_w[:] = np.sqrt(self._compliance(system, step))
        forces.diagonalScale(L=roots)
        yielding = product(transposed(clusters), compression, clusters)
        yielding.axpy(-1, product(transposed(forces), forces), PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        coarse = {
            (MOTIONS, MOTIONS): stiffness,
            (MOTIONS, CLUSTERS): pushes,
            (CLUSTERS, CLUSTERS): yielding,
        }
        if anywhere(system.comm, interface.any()):
            coarse[MOTIONS, INTERFACE] = product(moments, drag)
            coarse[CLUSTERS, INTERFACE] = product(transposed(clusters), outflow)
            coarse[INTERFACE, INTERFACE] = friction
            coarse |= self._wall_blocks(system, interface)

        every = np.arange(system.matrix.local_size[0])
        rows = {name: every[part] for name, part in system.slices.items()}
        return StripOperators(
            dimension=self._mesh.geometric_dimension,
            velocity=rows["velocity"][inside],
            pressure=rows["pressure"],
            interface=rows["velocity"][interface],
            structure=np.concatenate([every[:0], *(rows[name] for name in self._wall_fields)]),
            viscous=viscous,
            gradient=gradient,
            drag=drag,
            compression=compression,
            outflow=outflow,
            schur=schur,
            middle_space=middle_space,
            middle=middle,
            motions=motions,
            clusters=clusters,
            coarse=keep_one_triangle(merged(coarse)),
        )

    def _compliance(self, system: ScaledSystem, step: float) -> np.ndarray | float:
        return COMPLIANCE

    def coarse_spaces(self, system: ScaledSystem) -> dict[str, CoarseSpace]:
        whole, linear = self._beyond_smoothing, linear_interpolation(self._spaces["velocity"])
        smoothed = system.constraints["velocity"].is_free & ~whole
        blocks = unit_columns(whole, system.comm), in_scaled_unknowns(linear, system.scale["velocity"], smoothed)
        redundant = np.repeat([False, True], [block.local_size[1] for block in blocks])
        return {"velocity": CoarseSpace(side_by_side(*blocks), smoothed, redundant)}

    @cached_property
    def _beyond_smoothing(self) -> np.ndarray:
        """For each owned value of the velocity, whether it lies on the wall, on an outlet or in a flat cell."""
        outlets = [node for where in self._outlets for node in facet_nodes(self._spaces["velocity"], where)]
        return self._is_wetted | self._is_in_flat_cell | self._values_at(outlets)

    @cached_property
    def _is_in_flat_cell(self) -> np.ndarray:
        return self._values_at(nodes_in_flat_cells(self._spaces["velocity"], FLATNESS))

    @cached_property
    def _is_wetted(self) -> np.ndarray:
        space, interface = self._spaces["velocity"], self._interface
        return self._values_at([] if interface is None else facet_nodes(space, interface.facets["velocity"]))

    def _values_at(self, nodes: np.ndarray | list[int]) -> np.ndarray:
        space = self._spaces["velocity"]
        return np.repeat(np.isin(np.arange(space.dof_dset.size), nodes), space.block_size)

    def _cluster_weights(self, mass: PETSc.Mat) -> PETSc.Mat:
        """Clusters must overlap to bend with a narrow channel. Elsewhere that would only fill the factors."""
        space = self._spaces["pressure"]
        on_boundary = np.isin(np.arange(space.dof_dset.size), facet_nodes(space, "on_boundary"))
        return cluster_weights(aggregates(mass, "pressure_aggregates_"), mass, ~is_roomy(mass, on_boundary))

    def _coarse_pressures(self, system: ScaledSystem, weights: PETSc.Mat, gradient: PETSc.Mat) -> PETSc.Mat:
        """The clusters, and singly each pressure that pushes no smoothed velocity."""
        is_apart = multiply(gradient, np.random.default_rng(0).random(gradient.local_size[0]), transpose=True) == 0
        clusters = in_scaled_unknowns(weights, system.scale["pressure"], ~is_apart)
        return side_by_side(clusters, unit_columns(is_apart, system.comm))

    def _middle_level(
        self, system: ScaledSystem, viscous: PETSc.Mat, inside: np.ndarray, weights: PETSc.Mat
    ) -> tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat]:
        """The piecewise linear velocities, the viscous block on them, and the clusters' rigid motions among them."""
        mesh, linear = self._mesh, linear_interpolation(self._spaces["velocity"])
        factors = linear.createVecLeft()
        factors.array_w[:] = system.constraints["velocity"].is_free / system.scale["velocity"]
        linear.diagonalScale(L=factors)
        if (oblique := system.constraints["velocity"].oblique) is not None:
            linear = product(oblique, linear)
        linear, middle, to_used = restricted(viscous, submatrix(linear, inside))
        vertices = resampled(mesh.coordinates, fd.VectorFunctionSpace(mesh, "CG", 1)).dat.data_ro
        return linear, middle, product(to_used, rigid_pieces(weights, vertices))

    def _wall_blocks(self, system: ScaledSystem, interface: np.ndarray) -> dict[tuple[str, str], PETSc.Mat]:
        blocks = {pair: system.block(*pair) for pair in combinations_with_replacement(self._wall_fields, 2)}
        for name in self._wall_fields:
            if (coupling := system.block("velocity", name)) is not None:
                (blocks[INTERFACE, name],) = cut(coupling, (interface, None))
        return {pair: block for pair, block in blocks.items() if block is not None}
