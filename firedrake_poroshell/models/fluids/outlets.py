"""The circuits behind a fluid's outlets. Their pressures are unknowns, so the outflow is implicit.

Each outlet is a chain of up to three resistances, with a pressure before each. Those pressures meet the velocity in one
row and column each, where a resistance alone would tie every node of the outlet to every other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse
from firedrake.petsc import PETSc

from ...compiler import compiling
from ...geometry.entities import cell_corners
from ...geometry.motion.displaced import key_at
from ...geometry.names import Where, facet_ids, facet_nodes
from ...internals import owned_cell_nodes, owned_cells, owned_nodes
from ..core.data import FINITE, NON_NEGATIVE, POSITIVE, Bounds, Data, Expr, is_uniform, uniform_value
from ..core.descriptions import OUTLETS, PeriodicStart
from ..core.flow_conditions import Coronary, Resistance, Windkessel
from ..core.model import Model, NodalLoad
from ..core.terms import Table
from ..core.tractions import pressure_traction, require_outside

ABSENT = Bounds("zero, as it was when the fluid was made", lambda value: value == 0)
Circuit = Windkessel | Resistance | Coronary


@dataclass
class Chain:
    """One outlet's circuit.

    Attributes:
        capacitances: That of the capacitor before each resistance.
        squeeze: The pressure behind a coronary bed's last capacitor. The last unknown counts from it, so that it
            enters as a load, and no scheme needs its rate.
        first: The number of the pressure at the outlet, among those of all the chains.
    """

    where: Where
    resistances: list[Expr]
    capacitances: list[Expr]
    distal_pressure: Expr
    start: Expr | None = None
    squeeze: Expr | None = None
    first: int = 0

    @property
    def last(self) -> int:
        return self.first + len(self.resistances) - 1

    @property
    def nearest(self) -> int:
        """The number of the pressure on the capacitor that is nearest to the outlet."""
        return self.last - (self.squeeze is not None)

    @property
    def drops(self) -> np.ndarray:
        """Each row takes the unknowns to the drop across one resistance."""
        return np.eye(len(self.resistances)) - np.eye(len(self.resistances), k=1)

    @property
    def feeds(self) -> list[Expr]:
        """The flow that the given pressures would drive into each junction, if the unknowns were zero."""
        feeds = [fd.Constant(0.0)] * (len(self.resistances) - 1) + [self.distal_pressure / self.resistances[-1]]
        if self.squeeze is not None:
            back, onward = (self.squeeze / resistance for resistance in self.resistances[-2:])
            feeds[-2:] = back, feeds[-1] - back - onward
        return feeds

    def conductance_matrix(self, conductances: np.ndarray) -> np.ndarray:
        return np.asarray(self.drops.T * conductances @ self.drops)


def values_of(data: Sequence[Expr]) -> np.ndarray:
    return np.array([float(uniform_value(datum)) for datum in data])


def chain_of(condition: Circuit, fluid: Model) -> Chain:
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

    none = [fd.Constant(0.0)]
    if isinstance(condition, Resistance):
        resistances = resistor("resistance")
        return Chain(where, resistances, none * len(resistances), total("distal_pressure"))
    if isinstance(condition, Coronary):
        arterial, bed = resistor("arterial"), [total("micro", POSITIVE), total("venous", POSITIVE)]
        capacitors = [total(f"{name}_capacitance", NON_NEGATIVE) for name in ("arterial", "myocardial")]
        distal_pressure, squeeze = total("distal_pressure"), total("myocardial_pressure")
        return Chain(where, arterial + bed, none * len(arterial) + capacitors, distal_pressure, squeeze=squeeze)
    proximal, capacitance, distal = resistor("proximal"), total("capacitance", NON_NEGATIVE), resistor("distal")
    start = None if condition.initial_pressure is None else total("initial_pressure")
    capacitors = none * len(proximal) + [capacitance] * len(distal)
    return Chain(where, proximal + distal, capacitors, total("distal_pressure"), start)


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
        shape = None
        if fluid.moving:
            corners = facet_nodes(fluid.mesh.coordinates.function_space(), [chain.where for chain in chains])
            shape = partial(key_at, fluid.mesh, corners)
        fluid.tables += [
            Table("damping", ("velocity", OUTLETS), self._outflows, shape=shape),
            Table("damping", (OUTLETS, OUTLETS), self._conductances, [1 / r for c in chains for r in c.resistances]),
            Table("storage", (OUTLETS, OUTLETS), self._capacitances, [c for each in chains for c in each.capacitances]),
        ]
        for number, feed in enumerate(feed for chain in chains for feed in chain.feeds):
            nodes = np.flatnonzero(self._numbers == number)
            fluid.nodal_loads.append(NodalLoad(OUTLETS, nodes, -np.ones(len(nodes)), feed))
        self._swept = [fd.Constant(0.0) for _ in chains] if fluid.moving else []
        for chain, swept in zip(chains, self._swept, strict=False):
            nodes = np.flatnonzero(self._numbers == chain.first)
            fluid.nodal_loads.append(NodalLoad(OUTLETS, nodes, np.ones(len(nodes)), swept))
        if coronary := [str(i + 1) for i, chain in enumerate(chains) if chain.squeeze is not None]:
            fluid.settings["coronary outlets"] = ", ".join(coronary)

    def move_with(self, mesh_velocity: fd.Function) -> None:
        """The fluid that keeps up with a moving outlet does not enter its circuit."""
        for chain, swept in zip(self.chains, self._swept, strict=True):
            swept.assign(self._fluid.tractions[""].flux({"velocity": mesh_velocity}, chain.where))

    def _ds(self, chain: Chain) -> fd.Measure:
        return fd.ds(facet_ids(self._fluid.mesh, chain.where), domain=self._fluid.mesh, degree=5)

    def _matrix(self, rows: scipy.sparse.spmatrix | np.ndarray) -> PETSc.Mat:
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
        blocks = [chain.conductance_matrix(conductances[chain.first : chain.last + 1]) for chain in self.chains]
        return self._matrix(-scipy.linalg.block_diag(*blocks)[self._numbers])

    def _capacitances(self, capacitances: np.ndarray) -> PETSc.Mat:
        return self._matrix(-np.diag(capacitances)[self._numbers])

    def set_pressure(self, pressures: fd.Function, pressure: fd.Function, velocity: fd.Function) -> None:
        """Give each outlet the mean of a fluid's pressure over it. A capacitor has less, by the drop of the outflow.

        Beyond that capacitor, a coronary bed drains steadily.
        """
        values = np.zeros(self._count)
        for chain in self.chains:
            resistances, ds = values_of(chain.resistances), self._ds(chain)
            values[chain.first : chain.last + 1] = fd.assemble(pressure * ds) / fd.assemble(1 * ds)
            if chain.nearest > chain.first:
                outflow = self._fluid.tractions[""].flux({"velocity": velocity}, chain.where)
                values[chain.nearest] -= resistances[0] * outflow
            if chain.squeeze is not None:
                distal, squeeze = values_of([chain.distal_pressure, chain.squeeze])
                share = resistances[-1] / resistances[-2:].sum()
                values[chain.last] = distal + share * (values[chain.nearest] - distal) - squeeze
        pressures.dat.data_wo[:] = values[self._numbers]

    def set_start(self, pressures: fd.Function) -> None:
        for chain in (chain for chain in self.chains if chain.start is not None):
            is_own = (chain.first <= self._numbers) & (self._numbers <= chain.last)
            pressures.dat.data[is_own] = float(uniform_value(chain.start))

    def _of_all(self, owned: np.ndarray) -> np.ndarray:
        return np.asarray(self._fluid.comm.allreduce(np.bincount(self._numbers, owned, self._count) * 1.0))

    def work_of_pressure(self, weights: np.ndarray, pressure: fd.Function, velocity: fd.Function) -> list[Expr]:
        """As `Prescribed.work`, for `set_pressure`. The two Functions count as data."""
        works, weights = [], self._of_all(weights)
        for chain in self.chains:
            ds, own = self._ds(chain), weights.copy()
            outflow = fd.dot(velocity, fd.FacetNormal(self._fluid.mesh)) * ds
            area, flow, is_behind = fd.assemble(1 * ds), fd.assemble(outflow), chain.nearest > chain.first
            if chain.squeeze is not None:
                share = chain.resistances[-1] / (chain.resistances[-2] + chain.resistances[-1])
                nearest = fd.assemble(pressure * ds) / area - is_behind * values_of(chain.resistances)[0] * flow
                last = chain.distal_pressure + share * (fd.Constant(nearest) - chain.distal_pressure) - chain.squeeze
                works.append(fd.Constant(own[chain.last]) * last)
                own[chain.nearest], own[chain.last] = own[chain.nearest] + own[chain.last] * uniform_value(share), 0
            works.append(fd.Constant(own[chain.first : chain.last + 1].sum() / area) * pressure * ds)
            if is_behind:
                drop = -own[chain.nearest]
                works.append(fd.Constant(drop * flow) * chain.resistances[0])
                works.append(fd.Constant(drop * values_of(chain.resistances)[0]) * outflow)
        return works

    def work_of_start(self, weights: np.ndarray) -> tuple[list[Expr], np.ndarray]:
        """The same for `set_start`, and the weights of the pressures that it leaves as they are."""
        works, weights = [], self._of_all(weights)
        for chain in (chain for chain in self.chains if chain.start is not None):
            works.append(fd.Constant(weights[chain.first : chain.last + 1].sum()) * chain.start)
            weights[chain.first : chain.last + 1] = 0
        return works, weights[self._numbers]

    def relaxation_time(self, wall_compliance: float) -> float:
        """A bound on the time in which the circuits and the wall forget their pressure."""
        onward = [np.cumsum(values_of(chain.resistances)[::-1])[::-1] for chain in self.chains]
        own = max(r @ values_of(chain.capacitances) for r, chain in zip(onward, self.chains, strict=True))
        return float(own + wall_compliance / sum(1 / r[0] for r in onward))

    def periodic_start(
        self, period: float, wall_compliance: float, drive: np.ndarray, is_pressure: bool, feeds: np.ndarray
    ) -> PeriodicStart:
        """The periodic state at the first sample, if the vessel itself resisted nothing.

        Args:
            drive: The inflow, or the vessel's pressure, at equal intervals over a period.
            feeds: All the chains' `feeds` at those times, a row for each.
        """
        is_at_rest = not is_pressure and drive[0] == 0 and abs(drive[-1]) > 10 * abs(drive[-1] - drive[-2])
        rates = 2j * np.pi * np.fft.fftfreq(len(drive), period / len(drive))
        drive, feeds = np.fft.fft(drive) / len(drive), np.fft.fft(feeds) / len(drive)
        # At each frequency, a chain's pressures are those with no outflow, and its response to the outflow.
        idle, responses = np.zeros((2, *feeds.shape), complex)
        for chain in self.chains:
            own, storage = slice(chain.first, chain.last + 1), np.diag(values_of(chain.capacitances))
            matrices = chain.conductance_matrix(1 / values_of(chain.resistances)) + rates[:, None, None] * storage
            impedances = np.linalg.inv(matrices)
            idle[own], responses[own] = np.einsum("fij,jf->if", impedances, feeds[own]), impedances[:, :, 0].T
        firsts = [chain.first for chain in self.chains]
        admittances, sources = 1 / responses[firsts], idle[firsts]
        filling = (drive + (admittances * sources).sum(axis=0)) / (rates * wall_compliance + admittances.sum(axis=0))
        vessel = drive if is_pressure else filling
        outflows = np.repeat(admittances * (vessel - sources), [len(c.resistances) for c in self.chains], axis=0)
        values, now = (idle + responses * outflows).sum(axis=1).real, float(vessel.sum().real)
        if is_at_rest:
            # The inflow is ramped up from nothing, so there is no drop yet across the proximal resistances. Coronary
            # beds are too small to set the pressure beside other outlets.
            leading = [chain.nearest for chain in self.chains if chain.squeeze is None]
            leading = leading or [chain.nearest for chain in self.chains]
            values[firsts + leading] = now = float(values[leading].mean())
        return PeriodicStart(now, float(vessel[0].real), values[self._numbers])
