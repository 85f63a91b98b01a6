"""Small saddle-point matrices, and the preconditioners as dense matrices, to compare with NumPy."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from hypothesis import settings
from hypothesis import strategies as st

from firedrake_poroshell.preconditioners import set_fields

PACKAGE = "firedrake_poroshell.preconditioners"
CLASSES = ["Uzawa", "NestedUzawa", "BlockDiagonal", "BlockTriangular", "AugmentedLagrangian"]
PREFIXES = dict(zip(CLASSES, ["uzawa", "nested_uzawa", "diagonal", "triangular", "augmented"], strict=True))

seeded = settings(max_examples=12, derandomize=True, database=None, deadline=None)
_solvers = itertools.count()


@dataclass
class System:
    """A dense matrix, and the rows of each of its fields."""

    matrix: np.ndarray
    rows: list[np.ndarray]

    def __getitem__(self, position):
        i, j = (np.concatenate([self.rows[field] for field in np.atleast_1d(fields)]) for fields in position)
        return self.matrix[np.ix_(i, j)]

    def schur(self, kept, eliminated):
        """The Schur complement with the sign that makes an arrow's positive."""
        response = np.linalg.solve(self[eliminated, eliminated], self[eliminated, kept])
        return self[kept, eliminated] @ response - self[kept, kept]

    def shuffled(self, seed):
        """The same system with its fields interleaved."""
        order = np.random.default_rng(seed).permutation(len(self.matrix))
        return System(self.matrix[np.ix_(order, order)], [np.sort(np.argsort(order)[rows]) for rows in self.rows])


def positive_definite(rng, size):
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    return basis * rng.uniform(1, 10, size) @ basis.T


def from_blocks(blocks):
    ends = np.cumsum([len(row[0]) for row in blocks])
    return System(np.block(blocks), np.split(np.arange(ends[-1]), ends[:-1]))


def arrow(seed=0, sizes=(14, 4, 3), stabilised=False):
    rng, (n, m, p) = np.random.default_rng(seed), sizes
    a2, a3 = rng.standard_normal((m, n)), rng.standard_normal((p, n))
    a1, a4, zero = positive_definite(rng, n), stabilised * positive_definite(rng, p), np.zeros((m, p))
    return from_blocks([[a1, a2.T, a3.T], [a2, np.zeros((m, m)), zero], [a3, zero.T, -a4]])


def tridiagonal(seed=0, sizes=(14, 6, 3), stabilised=False):
    rng, (n, m, p) = np.random.default_rng(seed), sizes
    b1, b2, zero = rng.standard_normal((m, n)), rng.standard_normal((p, m)), np.zeros((n, p))
    a, c1, c2 = positive_definite(rng, n), *(stabilised * positive_definite(rng, size) for size in (m, p))
    return from_blocks([[a, b1.T, zero], [b1, -c1, b2.T], [zero.T, b2, c2]])


seeds = st.integers(0, 2**16)
arrows = st.builds(arrow, seeds, st.tuples(st.integers(12, 18), st.integers(1, 4), st.integers(1, 4)), st.booleans())


def aij(dense, comm=PETSc.COMM_SELF, owned=None):
    """The matrix in PETSc, with the rows in the range `owned` on this rank."""
    local = scipy.sparse.csr_matrix(dense if owned is None else dense[owned.start : owned.stop])
    rows = (local.shape[0], dense.shape[0])
    size = dense.shape if owned is None else (rows, rows)
    return PETSc.Mat().createAIJ(size, csr=(local.indptr, local.indices, local.data), comm=comm)


def with_fields(system, operators=None):
    matrix = aij(system.matrix)
    set_fields(matrix, system.rows, {i: aij(dense) for i, dense in (operators or {}).items()})
    return matrix


def solver(matrix, name, **options):
    """A KSP that takes the class `name`, and all else, from PETSc's options."""
    ksp = PETSc.KSP().create(comm=matrix.comm)
    ksp.setOptionsPrefix(f"dense{next(_solvers)}_")
    ksp.setOperators(matrix)
    database = PETSc.Options(ksp.getOptionsPrefix())
    options = {"ksp_type": "fgmres", "ksp_rtol": 1e-11, "pc_type": "python", **options}
    for key, value in {"pc_python_type": f"{PACKAGE}.{name}", **options}.items():
        database[key] = value
    ksp.setFromOptions()
    return ksp


def forget_options():
    database = PETSc.Options()
    for key in database.getAll():
        if key.startswith("dense"):
            del database[key]


def solve(ksp, load):
    """This rank's part of the solution."""
    x, b = ksp.getOperators()[0].createVecs()
    b.array[:] = load[slice(*b.getOwnershipRange())]
    ksp.solve(b, x)
    return x.array.copy()


def dense_preconditioner(matrix, name, **options):
    """What the preconditioner does to each unit vector, and its Python context."""
    ksp = solver(matrix, name, ksp_type="preonly", **options)
    columns = [solve(ksp, unit) for unit in np.eye(matrix.getSize()[0])]
    forget_options()
    return np.transpose(columns), ksp.pc.getPythonContext()


def listed(*numbers):
    return ",".join(repr(float(number)) for number in numbers)
