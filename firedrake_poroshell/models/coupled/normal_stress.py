"""The fluid's normal stress on a wall whose multiplier λ is constant on each facet.

A constant cannot balance a pressure that varies along the facet, so fluid would leave at one end and return at the
other. The stress is therefore λ + p − p̄, where p is the fluid's own pressure and p̄ is its value at the facet's centre.
That takes no new unknown, and λ still balances the mass of each facet. By symmetry, the fluid's mass equation then sees
the flux that the wall takes up, in place of the velocity's own normal part.

That flux has a constant seepage on each facet. Forcing it on the fluid leaves an error of μ ∇q in the pressure beside
the wall, on any mesh. So p − p̄ fades out on facets as small as the pores, where the seepage varies like the velocity.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ...geometry.entities import basis_at, scalar_element
from ...geometry.interpolation import node_values, resampled
from ...geometry.submeshes import trace_matrix
from ...internals import owned_cell_nodes, owned_cells
from ..core.data import Expr
from ..core.model import Model
from ..core.reconstruction import Reconstruction
from ..core.terms import Fields

NORMAL_STRESS = "interface_stress"
FADING = 30
"""A gradient g that is left unbalanced on a facet of size h drives a speed of about g h²/(30 μ). With this factor, the
share that fades out drives no more than g does through the pores."""


def weighted(parts: Expr, mesh: fd.MeshGeometry, permeability: Expr) -> Expr:
    """λ + θ (p − p̄), with θ = h²/(h² + 30 κ) for the permeability κ across the wall."""
    size = abs(ufl.JacobianDeterminant(mesh)) ** (2 // mesh.topological_dimension)
    return parts[0] + size / (size + FADING * permeability) * parts[1]


class NormalStress(Reconstruction):
    """The pair λ and p − p̄ on a model's own mesh, from the fields that have these names."""

    def __init__(self, model: Model, multiplier: str, pressure: str) -> None:
        mesh, self._multiplier, self._pressure = model.mesh, multiplier, pressure
        self._pressures = model.spaces[pressure]
        sources = {multiplier: model.spaces[multiplier], pressure: fd.FunctionSpace(mesh, "CG", 1)}
        self._scalars = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
        super().__init__(fd.VectorFunctionSpace(mesh, self._scalars.ufl_element(), dim=2), sources, self._cell_matrices)

    def _at_nodes(self, source: str) -> np.ndarray:
        element = scalar_element(self.source_spaces[source])
        return node_values(self._scalars, lambda points: basis_at(element, points))

    def _cell_matrices(self) -> dict[str, np.ndarray]:
        linear = self._at_nodes(self._pressure)
        blocks = {
            self._multiplier: np.kron(self._at_nodes(self._multiplier), [[1], [0]]),
            self._pressure: np.kron(linear - linear.mean(axis=0), [[0], [1]]),
        }
        return {name: np.tile(block, (owned_cells(self.space.mesh()), 1, 1)) for name, block in blocks.items()}

    def matrices(self) -> dict[str, PETSc.Mat]:
        matrices, trace = super().matrices(), trace_matrix(self.source_spaces[self._pressure], self._pressures)
        return matrices | {self._pressure: matrices[self._pressure].matMult(trace)}

    def expression(self, fields: Fields) -> Expr:
        if isinstance(fields[self._pressure], ufl.classes.Zero):  # A steady rate has no mesh to take its gradient on.
            return fd.as_vector([fields[self._multiplier], 0])
        mesh = self.space.mesh()
        nodes = node_values(self._scalars, np.transpose)
        offset = fd.Function(fd.VectorFunctionSpace(mesh, self._scalars.ufl_element(), dim=nodes.shape[1]))
        offset.dat.data_wo[owned_cell_nodes(offset)] = nodes - nodes.mean(axis=0)
        tangents = fd.Jacobian(mesh)
        # The fluid's facets stay flat beside a smoothed wall.
        if self._pressures.mesh().ufl_coordinate_element().degree() < mesh.ufl_coordinate_element().degree():
            flat = resampled(mesh.coordinates, fd.VectorFunctionSpace(mesh, self._scalars.ufl_element()))
            tangents = fd.grad(flat) * tangents
        return fd.as_vector([fields[self._multiplier], fd.dot(fd.grad(fields[self._pressure]), tangents * offset)])
