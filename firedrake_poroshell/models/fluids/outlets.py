"""The circuits behind a fluid's outlets. Their pressures are unknowns, so the outflow is implicit.

Each outlet is a chain of one or two resistances, with a pressure before each. Those pressures meet the velocity in one
row and column each, where a resistance alone would tie every node of the outlet to every other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ...compiler import compiling
from ...geometry.entities import cell_corners
from ...geometry.names import Where, facet_ids
from ...internals import owned_cell_nodes, owned_cells, owned_nodes
from ..core.data import FINITE, NON_NEGATIVE, POSITIVE, Bounds, Data, Expr, is_uniform, uniform_value
from ..core.descriptions import OUTLETS, PeriodicStart
from ..core.flow_conditions import Resistance, Windkessel
from ..core.model import Model, NodalLoad
from ..core.terms import Table
from ..core.tractions import pressure_traction, require_outside

ABSENT = Bounds("zero, as it was when the fluid was made", lambda value: value == 0)


@dataclass
class Chain:
    """One outlet's circuit. The capacitor stands before the last resistance.

    Attributes:
        first: The number of the pressure at the outlet, among those of all the chains.
    """

    where: Where
    resistances: list[Expr]
    capacitance: Expr
    distal_pressure: Expr
    start: Expr | None
    first: int = 0

    @property
    def last(self) -> int:
        return self.first + len(self.resistances) - 1


def chain_of(condition: Windkessel | Resistance, fluid: Model) -> Chain:
    """A resistance of zero is left out, since its conductance would be infinite."""
    where = condition.where
    require_outside(fluid.mesh, where)

    def total(name: str, bounds: Bounds = FINITE, value: Data = None) -> Expr:
        words = f"{name} on {where!r}"
        datum = fluid.datum(words, getattr(condition, name) if value is None else value, bounds=bounds)
        if not is_uniform(datum):
            raise ValueError(f"{words} belongs to the whole outlet, so it cannot vary in space.")
        return datum

    def resistor(name: str) -> list[Expr]:
        datum = total(name, NON_NEGATIVE)
        is_there = bool(uniform_value(datum) > 0)
        return [total(name, POSITIVE if is_there else ABSENT, datum)] * is_there

    if isinstance(condition, Resistance):
        return Chain(where, resistor("resistance"), fd.Constant(0.0), total("distal_pressure"), None)
    proximal, capacitance, distal = resistor("proximal"), total("capacitance", NON_NEGATIVE), resistor("distal")
    start = None if condition.initial_pressure is None else total("initial_pressure")
    return Chain(where, proximal + distal, capacitance if distal else fd.Constant(0.0), total("distal_pressure"), start)


def _row_of_cells(count: int, beside: fd.MeshGeometry) -> fd.MeshGeometry:
    """Unit intervals along the first axis. The meshes of a mixed space must lie in one space."""
    line = fd.IntervalMesh(count, count, comm=beside.comm)
    coordinates = fd.Function(fd.VectorFunctionSpace(line, "CG", 1, dim=beside.geometric_dimension))
    coordinates.dat.data_wo[:, 0] = line.coordinates.dat.data_ro
    return fd.Mesh(coordinates)


class Outlets:
    """Adds the field `OUTLETS` and its terms to a fluid. It lives on a mesh of its own, with a cell for each value."""

    @compiling()
    def __init__(self, fluid: Model, chains: Sequence[Chain]) -> None:
        self.chains, self._fluid, self._count = chains, fluid, 0
        for chain in chains:
            chain.first, self._count = self._count, self._count + len(chain.resistances)
        mesh = _row_of_cells(self._count, fluid.mesh)
        space = fd.FunctionSpace(mesh, "DG", 0)
        self._numbers = np.zeros(owned_nodes(space), dtype=int)
        self._numbers[owned_cell_nodes(space)[:, 0]] = cell_corners(mesh)[: owned_cells(mesh), :, 0].mean(axis=1)
        self._order = np.concatenate(fluid.comm.allgather(self._numbers))

        fluid.add_field(OUTLETS, space, multiplier=True)
        fluid.rely_on_shape(fluid.mesh)
        fluid.tables += [
            Table("damping", ("velocity", OUTLETS), self._outflows),
            Table("damping", (OUTLETS, OUTLETS), self._conductances, [1 / r for c in chains for r in c.resistances]),
            Table("storage", (OUTLETS, OUTLETS), self._capacitances, [chain.capacitance for chain in chains]),
        ]
        for chain in chains:
            nodes, drawn = np.flatnonzero(self._numbers == chain.last), chain.distal_pressure / chain.resistances[-1]
            fluid.nodal_loads.append(NodalLoad(OUTLETS, nodes, -np.ones(len(nodes)), drawn))

    def _ds(self, chain: Chain) -> fd.Measure:
        return fd.ds(facet_ids(self._fluid.mesh, chain.where), domain=self._fluid.mesh, degree=5)

    def _matrix(self, rows: scipy.sparse.spmatrix) -> PETSc.Mat:
        """From this rank's rows, with the columns in the order of the chains."""
        rows = scipy.sparse.csc_matrix(rows)[:, self._order].tocsr()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = [(rows.shape[0], None), (len(self._numbers), None)]
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._fluid.comm)

    def _outflows(self, _: np.ndarray) -> PETSc.Mat:
        v, outward = self._fluid.test["velocity"], pressure_traction(fd.Constant(-1), self._fluid.mesh)
        columns = []
        for chain in self.chains:
            flows = fd.assemble(fd.dot(outward, v) * self._ds(chain)).dat.data_ro.ravel()
            columns.append(scipy.sparse.csc_matrix(np.outer(flows, np.eye(len(chain.resistances))[0])))
        return self._matrix(scipy.sparse.hstack(columns))

    def _conductances(self, conductances: np.ndarray) -> PETSc.Mat:
        matrix = scipy.sparse.lil_matrix((self._count, self._count))
        for chain in self.chains:
            for node in range(chain.first, chain.last + 1):
                ends = slice(node, min(node + 1, chain.last) + 1)
                drop = np.array([1, -1])[: ends.stop - node]
                matrix[ends, ends] -= np.outer(drop, drop) * conductances[node]
        return self._matrix(matrix.tocsr()[self._numbers])

    def _capacitances(self, capacitances: np.ndarray) -> PETSc.Mat:
        values = np.zeros(self._count)
        values[[chain.last for chain in self.chains]] = -capacitances
        return self._matrix(scipy.sparse.diags(values, format="csr")[self._numbers])

    def set_pressure(self, pressures: fd.Function, pressure: fd.Function, velocity: fd.Function) -> None:
        """Give each outlet the mean of a fluid's pressure over it. A capacitor has less, by the drop of the outflow."""
        for chain in self.chains:
            self._fill(pressures, chain, fd.assemble(pressure * self._ds(chain)) / fd.assemble(1 * self._ds(chain)))
            if chain.last > chain.first:
                outflow = self._fluid.tractions[""].flux({"velocity": velocity}, chain.where)
                pressures.dat.data[self._numbers == chain.last] -= uniform_value(chain.resistances[0]) * outflow

    def set_start(self, pressures: fd.Function) -> None:
        for chain in (chain for chain in self.chains if chain.start is not None):
            self._fill(pressures, chain, float(uniform_value(chain.start)))

    def _fill(self, pressures: fd.Function, chain: Chain, value: float) -> None:
        pressures.dat.data[(chain.first <= self._numbers) & (self._numbers <= chain.last)] = value

    def relaxation_time(self, wall_compliance: float) -> float:
        """A bound on the time in which the circuits and the wall forget their pressure."""
        resistances = [[float(uniform_value(resistance)) for resistance in chain.resistances] for chain in self.chains]
        own = max(r[-1] * float(uniform_value(c.capacitance)) for r, c in zip(resistances, self.chains, strict=True))
        return own + wall_compliance / sum(1 / sum(r) for r in resistances)

    def periodic_start(
        self, period: float, wall_compliance: float, drive: np.ndarray, is_pressure: bool, distal: np.ndarray
    ) -> PeriodicStart:
        """The periodic state at the first sample, if the vessel itself resisted nothing.

        Args:
            drive: The inflow, or the vessel's pressure, at equal intervals over a period.
            distal: Each chain's distal pressure at those times.
        """
        is_at_rest = not is_pressure and drive[0] == 0 and abs(drive[-1]) > 10 * abs(drive[-1] - drive[-2])
        rates = 2j * np.pi * np.fft.fftfreq(len(drive), period / len(drive))
        drive, distal = np.fft.fft(drive) / len(drive), np.fft.fft(distal) / len(drive)
        # Each chain is a source behind an impedance.
        proximal, impedances, sources = [], [], []
        for chain, far in zip(self.chains, distal, strict=True):
            *before, last = (float(uniform_value(resistance)) for resistance in chain.resistances)
            lag = 1 + rates * last * uniform_value(chain.capacitance)
            proximal.append(sum(before))
            impedances.append(sum(before) + last / lag)
            sources.append(far / lag)
        admittances = 1 / np.array(impedances)
        filling = (drive + (admittances * sources).sum(axis=0)) / (rates * wall_compliance + admittances.sum(axis=0))
        vessel = drive if is_pressure else filling
        values = np.full(self._count, vessel.sum().real)
        outflows = (admittances * (vessel - sources)).sum(axis=1).real
        values[[chain.last for chain in self.chains]] -= proximal * outflows
        now = float(vessel.sum().real)
        if is_at_rest:
            # The inflow is ramped up from nothing, so there is no drop yet across the proximal resistances.
            values[:] = now = float(values[[chain.last for chain in self.chains]].mean())
        return PeriodicStart(now, float(vessel[0].real), values[self._numbers])
