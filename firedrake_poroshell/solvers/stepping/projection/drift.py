"""What the linear terms have gained on a moving domain since their matrices were assembled."""

from collections import defaultdict
from collections.abc import Collection

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ....algebra.blocks import Block, BlockMatrix, Vector, weighted_sum
from ....algebra.cached_forms import CachedForm, CachedTable, Functions, fill, vector_of
from ....algebra.residual import Point, Residual
from ....geometry.entities import scalar_element
from ....geometry.motion.displaced import shape_key
from ....geometry.motion.jacobians import inverse_transposes, slopes_at, tangents
from ....internals import global_nodes, owned_cell_nodes, owned_nodes
from ....models.core.residual import Label, Term
from ....models.core.terms import Table

KINDS = Label.DISSIPATIVE, Label.ELASTIC | Label.ASYMMETRIC
"""Each has its own operand. The inertia is left to the scheme."""


class Drift:
    """It applies those terms to a vector on the present shape, which takes a tenth of the time of assembling them."""

    def __init__(self, residual: Residual) -> None:
        self._residual, self._numbers = residual, set[int]()
        self._operands = [Functions(residual.model, {}) for _ in KINDS]
        self._actions: list[tuple[bool, str, CachedForm]] = []
        self._tables: list[tuple[Term, CachedTable]] = []

    def refresh(self) -> None:
        """Find the terms that have changed. Few runs ever find more after their first step."""
        linear = self._residual.linear_terms
        changed = {i for i in linear.outdated(self._numbers) if linear.terms[i].label & (KINDS[0] | KINDS[1])}
        if changed:
            self._numbers |= changed
            self._build([linear.terms[i] for i in sorted(self._numbers)])
        for _, table in self._tables:
            table.refresh()

    def _build(self, terms: list[Term]) -> None:
        model, sums = self._residual.model, defaultdict[tuple[bool, str], ufl.Form](int)
        self._tables = [(term, CachedTable(term.form, model.comm)) for term in terms if isinstance(term.form, Table)]
        for label, row, column, form in (term for term in terms if not isinstance(term.form, Table)):
            fields, (test, trial) = self._operands[Label.DISSIPATIVE not in label], form.arguments()
            sums[Label.FLUID in label, row] += ufl.replace(form, {trial: fields[column]})
            if label & Label.SYMMETRIC and row != column:
                sums[Label.FLUID in label, column] += ufl.replace(form, {test: fields[row], trial: model.test[column]})
        self._actions = [(*key, CachedForm(form)) for key, form in sums.items()]

    def forces(self, point: Point, rows: Collection[str] | None = None) -> tuple[Vector, Vector]:
        """Those of the fluid's own terms, and those of its wall. Only the `rows` need be right."""
        residual, linear = self._residual, self._residual.linear_terms
        operands = [residual.operands(point)[Label.DISSIPATIVE], point.values]
        for functions, operand in zip(self._operands, operands, strict=True):
            fill(functions, residual.reconstruct(operand, functions))
        parts: list[list[tuple[float, Vector]]] = [[], []]
        for is_own, row, action in (item for item in self._actions if rows is None or item[1] in rows):
            parts[not is_own].append((1, vector_of(row, action, residual.reconstructions)))
        for term, table in self._tables:
            parts[0].append((1, BlockMatrix([Block(term.row, term.column, 1.0, table.value)]) @ operands[0]))
        for i in sorted(self._numbers):
            label = linear.terms[i].label
            parts[Label.FLUID not in label].append(
                (-1, linear.matrix_at(i).times(operands[Label.DISSIPATIVE not in label], rows))
            )
        return weighted_sum(*parts[0]), weighted_sum(*parts[1])


class MovingDivergence:
    """The matrix from a velocity to its divergence at the nodes of a discontinuous space, on the present shape."""

    def __init__(self, velocities: fd.FunctionSpace, space: fd.FunctionSpace) -> None:
        self._mesh, size, self._shape = space.mesh(), velocities.block_size, list[int | None]()
        points = np.array([next(iter(node.get_point_dict())) for node in scalar_element(space).dual_basis()])
        geometry = scalar_element(self._mesh.coordinates.function_space())
        self._tangents = slopes_at(geometry, points if geometry.degree() > 1 else points[:1])
        slopes = slopes_at(scalar_element(velocities), points)
        used = [np.flatnonzero(np.abs(at).max(axis=0) > 1e-12) for at in slopes]
        self._slopes = [at[:, chosen] for at, chosen in zip(slopes, used, strict=True)]
        own, nodes = (global_nodes(each)[owned_cell_nodes(each)] for each in (space, velocities))
        columns = [size * nodes[:, None, chosen] + np.arange(size)[:, None] for chosen in used]
        rows = [np.broadcast_to(own[:, i, None, None], block.shape) for i, block in enumerate(columns)]
        self.value = PETSc.Mat().create(space.comm)
        self.value.setSizes([(owned_nodes(space), None), (size * owned_nodes(velocities), None)])
        self.value.setType("aij")
        self.value.setPreallocationCOO(
            *(np.concatenate(part, axis=None).astype(PETSc.IntType) for part in (rows, columns))
        )

    def refresh(self) -> None:
        if self._shape == [shape := shape_key(self._mesh)]:
            return
        inverses = inverse_transposes(tangents(self._mesh.coordinates, self._tangents)).swapaxes(2, 3)
        rows = [inverses[:, i].reshape(-1, inverses.shape[3]) for i in range(inverses.shape[1])]
        entries = [rows[i % len(rows)] @ slopes for i, slopes in enumerate(self._slopes)]
        self.value.setValuesCOO(np.concatenate(entries, axis=None), PETSc.InsertMode.INSERT_VALUES)
        self._shape = [shape]
