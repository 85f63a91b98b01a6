"""The results of `SoluteResults` as `Traced` numbers."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ...adjoint.carriers import Sums
from ...adjoint.sweeps import Nodes, Sweep, Traced, leaves, product, ratio
from ...adjoint.traced_forms import TracedVector
from ...adjoint.works import Gradient
from ...algebra.cached_forms import Functions
from ...geometry.names import Where, boundary_facets
from ...models.porous.pore_layer import TANGENTIAL_FLUX
from ...models.solutes.in_wall import FACE_DEPTHS
from ..transport.results import SoluteResults, solute_of
from .readings import Reading, Solution

Number = Callable[[Nodes, Nodes, Nodes], Any]
"""Of the values, the reactions and the content."""


class OfSolute(Reading):
    """Args: `choose` picks the number from the methods below."""

    def __init__(self, model: Any, species: str | None, choose: Callable[["OfSolute"], Number]) -> None:
        self._solute, self._comm = (solute := solute_of(model, species)), model.comm
        frozen = solute.medium.frozen
        self._frozen = {} if frozen is None else {name: frozen[name] for name in solute.medium.advecting}
        self._fields = Functions(model, {})
        self._fields.update(self._frozen)
        self._results = SoluteResults(solute, self._fields, {}, {}, {}, lambda form: form)
        self._number = choose(self)

    def run(self, solution: Solution) -> np.ndarray:
        return np.reshape(self._number(*map(leaves, (solution.values, solution.reactions, solution.content))).value, 1)

    def pull(self, gradient: Gradient, adjoint: np.ndarray, result: None, solution: Solution) -> list[Sums]:
        parts = {part: leaves(getattr(solution, part)) for part in ("values", "reactions", "content")}
        sweep = Sweep(gradient, [(self._number(*parts.values()), adjoint[0] * (self._comm.rank == 0))])
        return [Sums.of(**{part: sweep.on(vector) for part, vector in parts.items()})]

    def _moments(self, fluid: Any, facets: np.ndarray, density: Any) -> Callable[[Nodes], Any]:
        return self._assembled(fluid.current.over(facets, density * fd.TestFunction(fluid.current.space)))

    def _assembled(self, form: Any) -> Callable[[Nodes], Any]:
        if form is None:
            return lambda values: Traced(np.zeros(1))
        vector = TracedVector(form)
        read = [name for name, item in self._fields.items() if name not in self._frozen and item in form.coefficients()]
        return lambda values: vector({self._fields[name]: values[name] for name in read})

    def _sum(self, numbers: list[Number]) -> Number:
        return lambda *parts: sum(number(*parts).total(self._comm) for number in numbers)

    def _passing(self, fluid: Any, facets: np.ndarray, density: Any) -> Number:
        moments = self._moments(fluid, facets, density)
        return lambda values, *_: moments(values)

    def _left(self, fluid: Any, facets: np.ndarray, outflow: Any) -> Number:
        """What the equations leave at the vertices of some facets."""
        current, name = fluid.current, self._solute.flux_fields.get(fluid.current.side)
        given = current.moments(fluid.given)
        shares = ratio(current.moments(facets & fluid.given), given).value
        speeds = [
            self._moments(fluid, chosen & current.unwetted, abs(outflow)) for chosen in (facets, current.unwetted)
        ]
        wetted = ratio(current.moments(facets & current.wetted), current.wetted_areas).value

        def number(values: Nodes, reactions: Nodes, _: Nodes) -> Any:
            left = (shares + ratio(*(speed(values) for speed in speeds)) * (given <= 0)) * reactions.get(fluid.name, 0)
            if name not in reactions:
                return left
            return left + product(current.trace, reactions[name], transpose=True) * wetted

        return number

    def flux(self, where: Where, outer: bool = False) -> Number:
        if not self._solute.fluids:
            return self.seepage(where)
        numbers = []
        for fluid, facets, outflow in self._results._places(where, outer):
            numbers.append(self._passing(fluid, facets & fluid.passing, outflow * self._fields[fluid.name]))
            numbers.append(self._left(fluid, facets, outflow))
        return self._sum(numbers)

    def seepage(self, where: Where) -> Number:
        wall = self._results._wall
        test = fd.TestFunction(wall.medium.wall_space)
        if isinstance(where, str) and where in FACE_DEPTHS:
            areas = (1 if where == "outer" else -1) * fd.assemble(test * fd.dx(degree=4)).dat.data_ro
            return self._sum([lambda values, *_: values[self._solute.flux_fields[where]] * areas])
        edges, numbers = boundary_facets(wall.shell.mesh, [where]), list[Number]()
        if wall.medium.pores is not None:
            weights = fd.Constant(wall.flux_shares) * self._fields[wall.name] * test
            carried = self._assembled(wall.carried_out(edges & wall.passing, self._fields[TANGENTIAL_FLUX], weights))
            numbers.append(lambda values, *_: carried(values))
        if (chosen := wall.over(edges & wall.given, test)) is not None:
            shares = ratio(*(fd.assemble(form).dat.data_ro for form in (chosen, wall.over(wall.given, test)))).value
            numbers.append(
                lambda _, reactions, __: Traced(np.repeat(shares, len(wall.column))) * reactions.get(wall.name, 0)
            )
        return self._sum([*numbers, lambda *_: Traced(0.0)])

    def amount(self, region: str | None) -> Number:
        regions = {fluid.current.side: fluid.name for fluid in self._solute.fluids.values()}
        regions |= {"wall": self._solute.wall.name} if self._solute.wall else {}
        names = [name for key, name in regions.items() if region in (key, None)]
        return lambda _, __, content: sum(content[name].total(self._comm) for name in names)

    def feed(self, inlet: Where) -> Number:
        places = self._results._places(inlet)
        inflow = self._sum([self._passing(*place) for place in places])
        carried = self._sum([self._passing(f, at, outflow * self._fields[f.name]) for f, at, outflow in places])
        return lambda *parts: carried(*parts) / inflow(*parts)

    def clearance(self, inlet: Where, outlet: Where) -> Number:
        entering, leaving, feed = self.flux(inlet), self.flux(outlet), self.feed(inlet)
        return lambda *parts: -(entering(*parts) + leaving(*parts)) / feed(*parts)

    def filtered(self, inlet: Where | None, is_outward: bool) -> Number:
        """The sieving coefficient times the seepage."""
        wall, passed = self._results._wall, self.seepage("outer" if is_outward else "inner")
        areas = fd.assemble(fd.TestFunction(wall.medium.wall_space) * fd.dx(degree=4)).dat.data_ro
        shares = np.outer(areas / self._comm.allreduce(areas.sum()), np.eye(len(wall.column))[0 if is_outward else -1])
        feed = self._sum([lambda values, *_: values[wall.name] * shares.ravel()]) if inlet is None else self.feed(inlet)
        return lambda *parts: (1 if is_outward else -1) * passed(*parts) / feed(*parts)
