"""A solver's last linear system, for those who study its matrix or its preconditioner."""

import itertools
import os
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from firedrake.petsc import PETSc

from ..algebra.spectrum import extreme_eigenvalues
from ..parallel import errors_on_all_ranks
from ..preconditioners.core.arrays import multiply
from ..preconditioners.core.formats import as_aij
from ..solvers.contact.contact_solver import ContactSolver
from ..solvers.static import StaticSolver
from ..solvers.stepping.time_stepper import TimeStepper
from ..solvers.subproblem import Subproblem
from ..warning_classes import SolverWarning, warn
from .files import naming, refuse_to_overwrite, replacing


class LinearSystem:
    """The equations A x = b in the user's units, as PETSc objects that are distributed like their fields.

    A constrained unknown has only a diagonal entry, and its value's effect on the others is in their load.

    Attributes:
        fields: Their names, in order.
        blocks: The blocks of A by pairs of names, those that are zero included.
        load, solution: The parts of b and of x, by name.
        scaling: Those of the diagonal D. PETSc has solved with D A D.
    """

    def __init__(self, linear: Subproblem) -> None:
        assert linear.last is not None
        self._linear, self._last, system = linear, linear.last, linear.system
        self.fields, self._comm, matrix = list(system.spaces), system.comm, linear.krylov.matrix
        self.scaling = {name: self._vector(system.scale[name]) for name in self.fields}
        held = system.scaled_unknowns(self._last.prescribed)
        load, solution = self._last.load + held, self._last.solution + held
        self.load = {name: self._vector(load[part] / system.scale[name]) for name, part in system.slices.items()}
        self.solution = {
            name: self._vector(solution[part] * system.scale[name]) for name, part in system.slices.items()
        }

        inverses = {name: self._vector(1 / system.scale[name]) for name in self.fields}
        whole, start = None if matrix.type == "python" else as_aij(matrix), matrix.owner_range[0]
        rows = {
            name: PETSc.IS().createStride(part.stop - part.start, start + part.start, 1, comm=self._comm)
            for name, part in system.slices.items()
        }
        self.blocks: dict[tuple[str, str], PETSc.Mat] = {}
        for row, column in itertools.product(self.fields, repeat=2):
            block = system.blocks([row], [column]) if whole is None else whole.createSubMatrix(rows[row], rows[column])
            block.diagonalScale(inverses[row], inverses[column])
            self.blocks[row, column] = block

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values.copy(), (len(values), None), comm=self._comm)

    def spectrum(self, count: int = 6, *, tolerance: float = 1e-5) -> np.ndarray:
        """So many eigenvalues of the preconditioned operator, half from each end, in the order of their real parts.

        They are complex, and do not depend on the units. A multiple one may come only once, so there may be fewer. The
        preconditioner must be linear, as it is not if it has inner Krylov loops.

        Args:
            tolerance: On each one's relative residual. A warning says if 500 steps of Arnoldi's method miss it.
        """
        if not isinstance(count, Integral) or not 1 <= count <= 400:
            raise ValueError(f"count must be a whole number from 1 to 400, but is {count!r}.")
        krylov = self._linear.krylov
        if self._linear.last is not self._last:
            raise RuntimeError("The solver has moved on, and its preconditioner with it. Call linear_system again.")
        matrix, random = krylov.matrix, np.random.default_rng(self._comm.rank)
        start = self._linear.system.free_part(random.normal(size=matrix.local_size[0]))
        values, residual = extreme_eigenvalues(
            lambda x: krylov.precondition(multiply(matrix, x)), start, count, tolerance, self._comm
        )
        if residual > tolerance:
            warn(
                f"Some eigenvalues have a relative residual of {residual:.1g}. Ask for fewer, or raise tolerance.",
                SolverWarning,
            )
        return values

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one file, from the first rank: .mat for MATLAB and `scipy.io.loadmat`, or .npz for `load_npz`.

        It has the sparse matrix `A`, and `b`, `x`, `scaling`, `fields` and `offsets`. The fields follow one another,
        and field i has the rows from offsets[i] up to offsets[i + 1], counted from 0.
        """
        path, comm = Path(path), self._comm
        if path.suffix not in (".mat", ".npz"):
            raise ValueError(f"A system is saved as .mat or as .npz, not as {path.name}.")
        if not overwrite:
            refuse_to_overwrite(path, comm)
        blocks = [[comm.gather(_rows(self.blocks[row, column])) for column in self.fields] for row in self.fields]
        vectors = {"b": self.load, "x": self.solution, "scaling": self.scaling}
        parts = {key: [comm.gather(v.array_r) for v in by_field.values()] for key, by_field in vectors.items()}
        with replacing(path, comm) as scratch, errors_on_all_ranks(comm), naming(path):
            if comm.rank == 0:
                matrix = scipy.sparse.bmat([[scipy.sparse.vstack(b) for b in row] for row in blocks], format="csr")
                others: dict[str, Any] = {key: np.block(list(map(np.block, found))) for key, found in parts.items()}
                others["offsets"] = np.cumsum([0, *(self.load[name].size for name in self.fields)])
                with scratch.open("wb") as file:
                    if path.suffix == ".mat":
                        names = np.array(self.fields, dtype=object)
                        scipy.io.savemat(file, {"A": matrix.tocsc(), "fields": names, **others}, oned_as="column")
                    else:
                        csr = {key: getattr(matrix, key) for key in ("format", "shape", "data", "indices", "indptr")}
                        np.savez(file, fields=self.fields, **csr, **others)


def _rows(block: PETSc.Mat) -> scipy.sparse.csr_matrix:
    rows = scipy.sparse.csr_matrix(block.getValuesCSR()[::-1], (block.local_size[0], block.size[1]))
    rows.eliminate_zeros()
    return rows


def linear_system(solver: StaticSolver | TimeStepper | ContactSolver) -> LinearSystem:
    """A copy of the last system that the KSP of a `solver` solved.

    In a time step, the unknown of a displacement is its rate. With nonlinear terms or contact, the unknowns are the
    last correction.

    Raises:
        ValueError: If there has been no such solve, as under the scheme "projection".
    """
    if not isinstance(solver, StaticSolver | TimeStepper | ContactSolver):
        kind = type(solver).__name__
        raise TypeError(f"linear_system needs a StaticSolver, TimeStepper or ContactSolver, but got a {kind}.")
    if not isinstance(linear := solver._linear, Subproblem) or linear.krylov.ksp != solver.ksp:
        raise ValueError(
            "This solver has no system for the whole model. The scheme 'projection' splits it, so take 'bdf2'. "
            "A solute in a given flow has only the matrix of its ksp."
        )
    if linear.last is None:
        raise ValueError("This solver has solved no system yet. Call solve() or step() first.")
    return LinearSystem(linear)
