"""Extends the displacement of a fluid's boundary to its mesh.

The displacement d has the least ∫ |∇d|²/2 + b(J), where J = det(I + ∇d). The barrier b vanishes unless a cell has lost
half of its volume, so most runs take one solve with factors that never change. A harmonic d reproduces every affine
map, and so scales a boundary layer with its vessel. It depends on the boundary alone, so a periodic run cannot drift.
"""

import math
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...algebra.blocks import Block, BlockMatrix
from ...algebra.cached_forms import CachedForm
from ...algebra.constraints import FieldConstraints
from ...algebra.krylov.default_options import DIRECT, GMRES
from ...algebra.krylov.options import SolverOptions
from ...algebra.krylov.solver import KrylovSolver
from ...algebra.matrices import without_zeros
from ...algebra.scaling import ScaledSystem
from ...compiler import compiling
from ...geometry.entities import cell_corners, cells_per_facet, closure, nodes_on, scalar_element
from ...geometry.motion.displaced import displaced
from ...geometry.motion.jacobians import determinants, sample_rule, tangents
from ...geometry.names import boundary_facets, facet_ids, facet_nodes, id_of_facets
from ...geometry.nearest import diameter
from ...geometry.quadrature import cell_measure, custom_scheme
from ...mesh_files.contents import format_point
from ...models.core.descriptions import MeshMotion
from ...models.core.model import Constraint
from ...parallel import anywhere
from ...preconditioners.core.arrays import multiply

SQUEEZED, FLATTENED = 0.5, 0.01
"""The shares of a cell's volume below which the barrier acts, and below which the cell counts as about to invert."""
FLATNESS = 1e5
"""How much stiffer a loose opening is against bulging than the volume behind it."""
MOST_STEPS = 60
DIRECT_UP_TO = 200_000
MULTIGRID = GMRES | {"ksp_rtol": 1e-11, "pc_type": "gamg", "pc_gamg_threshold": 0.02}
NAME = "mesh"


class TangledMesh(ConvergenceError):
    """No sound mesh fills the fluid's domain."""


class _Solver:
    """For the displacements that the boundary leaves free."""

    def __init__(self, space: fd.FunctionSpace, constraints: FieldConstraints, options: SolverOptions) -> None:
        self._space, self._constraints = space, constraints
        advice = f"Factorise with the option {options.prefix}pc_type cholesky."
        self._krylov = KrylovSolver(options, space.comm, "The solve for the mesh's displacement", advice)

    def set_matrices(self, *matrices: PETSc.Mat) -> None:
        self._matrix = BlockMatrix([Block(NAME, NAME, 1.0, matrix) for matrix in matrices])
        self._system = ScaledSystem({NAME: self._space}, self._matrix, {NAME: self._constraints})
        self._system.matrix.setBlockSize(self._space.block_size)
        self._krylov.set_operator(self._system.matrix)

    def solve(self, load: np.ndarray | float, held: np.ndarray) -> np.ndarray:
        scaled = self._system.scaled_load({NAME: load - (self._matrix @ {NAME: held})[NAME]})
        return np.asarray(held + self._system.unknowns(self._krylov.solve(scaled))[NAME])


class MeshExtension:
    """Displacements are flat arrays of the owned values. Collective.

    Attributes:
        least: The least share of its volume that a cell has kept, in the last result.
    """

    @compiling()
    def __init__(self, moving: MeshMotion, options: SolverOptions) -> None:
        self._moving, mesh, self._comm, self.least = moving, moving.mesh, moving.mesh.comm, 1.0
        # A twin of the mesh keeps the given shape while the fluid's is displaced.
        self._twin = twin = fd.Mesh(mesh.coordinates.copy(deepcopy=True))
        self._space, self._size = (space := twin.coordinates.function_space()), diameter(twin)
        self._position, self._volumes = fd.Function(space), determinants(tangents(twin.coordinates))

        mirrors = [Constraint(NAME, facet_nodes(space, at), normal[None]) for at, normal in moving.mirrors]
        held = (cells_per_facet(mesh) == 1) & ~moving.loose & ~boundary_facets(mesh, [at for at, _ in moving.mirrors])
        nodes, count = nodes_on(space, closure(mesh, held, mesh.topological_dimension - 1)), len(self._zeros())
        self._constraints = FieldConstraints(space, [*mirrors, Constraint(NAME, nodes)])
        self._is_held = np.isin(np.arange(count), nodes)
        self._is_wetted = np.isin(np.arange(count), [] if moving.wall is None else facet_nodes(space, moving.wall))
        self._mirrors = [mirror.nodes[mirror.nodes < count] for mirror in mirrors]

        u, v, n = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(twin)
        form = fd.inner(fd.grad(u), fd.grad(v)) * cell_measure(twin, 2 * space.ufl_element().degree() - 2)
        if (loose := id_of_facets(mesh, moving.loose)) is not None:
            slopes = [(fd.Identity(len(n)) - fd.outer(n, n)) * fd.dot(n, fd.grad(a)) for a in (u, v)]
            form += fd.Constant(FLATNESS * self._size) * fd.dot(*slopes) * fd.ds(loose, domain=twin, degree=4)
        if moving.joints:
            slopes = [fd.grad(a) * (fd.Identity(len(n)) - fd.outer(n, n)) for a in (u, v)]
            ds = fd.ds(facet_ids(mesh, moving.joints), domain=twin, degree=4)
            form += fd.Constant(FLATNESS * self._size) * fd.inner(*slopes) * ds
        self._laplacian = without_zeros(fd.assemble(form, mat_type="aij").petscmat)
        is_direct = options.preset == "direct" or options.chosen.get("pc_type") == "cholesky"
        options.suggest(DIRECT if is_direct or (space.dim() <= DIRECT_UP_TO and not options.preset) else MULTIGRID)
        self._harmonic, self._newton = (_Solver(space, self._constraints, options) for _ in range(2))
        self._harmonic.set_matrices(self._laplacian)

    def _zeros(self) -> np.ndarray:
        return np.zeros_like(self._position.dat.data_ro)

    def boundary(self, wall: np.ndarray | None) -> np.ndarray:
        """The held values, for the present `motion` and a displacement of the wall."""
        moving, values = self._moving, self._zeros()
        if moving.given is not None:
            with displaced(moving.mesh, None), compiling():
                given = fd.Function(moving.mesh.coordinates.function_space()).interpolate(moving.given).dat.data_ro
            values[self._is_held] = given[self._is_held]
            if anywhere(self._comm, not np.isfinite(values).all()):
                raise ValueError("motion is not finite on the boundary. Look for NaN or a division by zero in it.")
        if moving.on_wall is not None and wall is not None:
            values[self._is_wetted] = moving.on_wall(wall)[self._is_wetted]
        for nodes, (where, normal) in zip(self._mirrors, moving.mirrors, strict=True):
            if self._largest(values[nodes] @ normal) > 1e-3 * self._largest(values) + 1e-12 * self._size:
                raise ValueError(
                    f"The rim of Symmetry({where!r}) leaves its plane. Give the wall the same Symmetry on that edge, "
                    "and keep any motion within the plane."
                )
        return values.ravel()

    def _largest(self, values: np.ndarray) -> float:
        return float(self._comm.allreduce(np.abs(values).max(initial=0), op=MPI.MAX))

    def shares(self, displacement: np.ndarray) -> np.ndarray:
        """J, at some points of each owned cell."""
        given = self._twin.coordinates.dat.data_ro
        self._position.dat.data_wo[:] = given + displacement.reshape(given.shape)
        return np.asarray(determinants(tangents(self._position)) / self._volumes)

    def _least(self, shares: np.ndarray) -> float:
        return float(self._comm.allreduce(shares.min(initial=np.inf), op=MPI.MIN))

    def extend(self, held: np.ndarray, start: np.ndarray) -> np.ndarray:
        """From the `boundary`'s values. `start` is any displacement that leaves the mesh sound."""
        displacement = self._harmonic.solve(0.0, held)
        if (least := self._least(self.shares(displacement))) < SQUEEZED:
            displacement, least = self._with_barrier(held, start)
        self.least = least
        return displacement

    @cached_property
    def _barrier(self) -> tuple[fd.Function, fd.Constant, CachedForm, CachedForm]:
        """Its displacement, a factor on the part of its Hessian that is not positive, its gradient, and its Hessian."""
        space, d, exactness = self._space, fd.Function(self._space), fd.Constant(0.0)
        (points, shares), dimension = sample_rule(scalar_element(space)), space.block_size
        weights = shares / math.factorial(dimension)
        dx = fd.dx(domain=self._twin, degree=1, scheme=custom_scheme(f"samples {points.shape}", points, weights))
        gradient, u, v = fd.Identity(dimension) + fd.grad(d), fd.TrialFunction(space), fd.TestFunction(space)
        share, inverse = fd.det(gradient), fd.inv(gradient)
        # These are the derivatives of b = 2 (SQUEEZED − J)³/J.
        loss = fd.max_value(SQUEEZED - share, 0) / share
        slope, curvature = -2 * share * loss**2 * (3 + loss), 4 * loss * (3 + 3 * loss + loss**2)
        a, b = fd.grad(u) * inverse, fd.grad(v) * inverse
        hessian = curvature * share**2 * fd.tr(a) * fd.tr(b)
        hessian += exactness * slope * share * (fd.tr(a) * fd.tr(b) - ufl.inner(a.T, b))
        return d, exactness, CachedForm(slope * share * fd.tr(b) * dx), CachedForm(hessian * dx)

    def _forces(self, displacement: np.ndarray) -> np.ndarray:
        d, _, gradient, _ = self._barrier
        d.dat.data_wo[:] = displacement.reshape(d.dat.data_ro.shape)
        gradient.refresh()
        return self._constraints.free_part(multiply(self._laplacian, displacement) + gradient.value)

    def _with_barrier(self, held: np.ndarray, displacement: np.ndarray) -> tuple[np.ndarray, float]:
        """Newton's method. No step takes over two thirds of any cell, so the boundary may need several to arrive."""
        _, exactness, _, hessian = self._barrier
        shares, has_arrived = self.shares(displacement), False

        def slope(at: np.ndarray) -> float:
            return float(self._comm.allreduce(self._forces(at) @ step))

        for _ in range(MOST_STEPS):
            forces = self._forces(displacement)
            gap = held - displacement + self._constraints.free_part(displacement)
            for factor in (1.0, 0.0) if has_arrived else (0.0,):
                exactness.assign(factor)
                hessian.refresh()
                self._newton.set_matrices(self._laplacian, hessian.value)
                step = self._newton.solve(-forces, gap)
                if (descent := -self._comm.allreduce(forces @ step)) >= 0:
                    break
            is_last = has_arrived and self._largest(step) < 1e-8 * self._size
            length = _longest(lambda x: self._least(self.shares(x) / shares) > 1 / 3, displacement, step, 1.0)
            if has_arrived and not is_last:
                length = _longest(lambda x: slope(x) < descent / 2, displacement, step, length)
            displacement, has_arrived = displacement + length * step, has_arrived or length == 1
            least = self._least(shares := self.shares(displacement))
            if is_last or least < FLATTENED / 10 or length < 1e-4:
                break
        # A mesh that has not settled would jump in the next step, and stir the flow.
        if not is_last or least < FLATTENED:
            raise TangledMesh(f"A cell of the fluid near {self._place_of(shares)} is about to invert")
        return displacement, least

    def _place_of(self, shares: np.ndarray) -> str:
        """The given position of the cell that has lost the most."""
        by_cell, middles = shares.min(axis=1), cell_corners(self._twin).mean(axis=1)
        here = (float(by_cell.min()), format_point(middles[by_cell.argmin()])) if len(by_cell) else (np.inf, "")
        return str(min(self._comm.allgather(here))[1])


def _longest(is_good: Callable[[np.ndarray], bool], start: np.ndarray, step: np.ndarray, length: float) -> float:
    """The first share of a step that ends well, as it is halved."""
    while length > 1e-6 and not is_good(start + length * step):
        length /= 2
    return length
