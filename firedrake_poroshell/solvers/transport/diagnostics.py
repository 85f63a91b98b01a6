"""What can make a transport wrong: an inlet with no concentration, a frozen flow that was not steady, a thin layer."""

import firedrake as fd
import numpy as np

from ...algebra.blocks import Vector
from ...geometry.names import boundary_facets
from ...models.core.data import largest
from ...models.solutes.conditions import Concentration
from ...models.solutes.medium import Medium
from ...models.solutes.solute import Solute
from ...parallel import anywhere
from .advection import FluidAdvection, WallAdvection
from .bounds import Range
from .equations import FluidEquations
from .species import Species

NO_INLET = "Add Concentration(inlet, value) to the Solute's bcs, or follow it in time with a TimeStepper."
COARSEST = 1.0
"""The first cell's depth over the layer's, beyond which the excess at the wall is off by several per cent."""
REACH = 3
"""So many times its thickness from the wall, little is left of a layer."""
SLIGHTEST = 1e-5
"""An excess below this share of the concentration is no layer."""
LOST = 1e-5
"""The share of its supply that a solute may lose or gain unremarked."""


def require_supply(solute: Solute) -> None:
    if not solute.has_source and not any(isinstance(condition, Concentration) for condition in solute.bcs):
        raise ValueError(f"A steady solute needs an inlet, but {solute.name!r} is given on no boundary. {NO_INLET}")


def unknown_inflows(species: Species) -> list[str]:
    """In a steady state, only diffusion against the flow would tell what enters there."""
    flows = []
    for fluid in species.fluids:
        advection, mesh = fluid.advection, fluid.advection.current.mesh
        is_free, inflow = species.constraints[fluid.name].is_free, np.maximum(-advection.outflow, 0)
        passes = advection.current.moments(fluid.fluid.passing) > 0
        sums = [inflow[is_free & passes].sum(), inflow[~is_free].sum(), np.maximum(advection.outflow, 0).sum()]
        unknown, known, outflow = advection.comm.allreduce(np.array(sums))
        diffusion = largest(fluid.fluid.diffusivity, mesh) * advection.depth ** (mesh.topological_dimension - 2)
        flows.append((fluid.name, unknown if unknown > 0.01 * max(known, outflow, diffusion) else 0, known, outflow))
    is_unfed = sum(known for _, _, known, _ in flows) < 1e-6 * sum(unknown for _, unknown, _, _ in flows)
    if is_unfed and any(unknown > 0.5 * outflow for _, unknown, _, outflow in flows):
        raise ValueError(
            f"A steady solute needs an inlet, but {species.solute.name!r} is not given where the flow enters. "
            + NO_INLET
        )
    return [
        f"{unknown / (unknown + known):.0%} of the inflow has no given {name!r}, so it brings in whatever lies just "
        "inside. Give each inlet a Concentration."
        for name, unknown, known, _ in flows
        if unknown
    ]


def unsteadiness(advection: FluidAdvection, diffusivity: float) -> list[str]:
    """Of a frozen flow, whose wall must stand still."""
    mesh, parts = advection.current.mesh, [advection.extra, advection.outflow, advection.seepage]
    extra, openings, seepage = advection.comm.allreduce(np.abs(parts).sum(axis=1))
    through = (openings + seepage + extra) / 2
    if extra <= 0.01 * max(through, diffusivity * advection.depth ** (mesh.topological_dimension - 2)):
        return []
    return [
        f"The frozen flow is not steady: its wall was moving, and took or gave {extra / through:.0%} of the flow. "
        "Freeze a steady state, or the period_mean of a periodic one."
    ]


def filling_pores(medium: Medium, advection: WallAdvection) -> list[str]:
    """Of a frozen step or mean of a run. What flows into the pores for ever leaves its solute there without bound."""
    pores, state = medium.pores, medium.frozen
    if pores is None or pores.source is not None or not state.is_of_a_run:
        return []
    faces = np.array([advection.seepage(face) for face in ("inner", "outer")])
    edges = np.array([-state.seepage([where]) for where in pores.open_edges])
    net = pores.comm.allreduce(faces.sum()) + edges.sum()
    gross = pores.comm.allreduce(np.abs(faces).sum()) + np.abs(edges).sum()
    if abs(net) <= 0.01 * gross:
        return []
    return [
        f"The frozen flow is not steady: the wall's pores were taking or giving {abs(net) / gross:.0%} of the seepage, "
        "so the solute may be wrong by any amount. Freeze a steady state, or the period_mean once it has settled."
    ]


def lost_solute(species: Species) -> list[str]:
    if species.linear.imbalance <= LOST:
        return []
    return [
        f"The transport does not conserve {species.solute.name!r}: {species.linear.imbalance:.1g} of its supply is "
        "unbalanced, so its fluxes are unreliable. If it gathers without bound in some part, give it a way out, or "
        f"follow it in time. Otherwise lower {species.linear.krylov.options.prefix}ksp_rtol."
    ]


def unresolved_layers(species: Species, values: Vector) -> list[str]:
    found = []
    for fluid in species.fluids:
        current, scale = fluid.advection.current, Range.of(fluid.advection.comm, values[fluid.name]).size
        places = [("the wall", current.wetted, False)] * (species.wall is not None)
        for condition in fluid.fluid.conditions:
            facets = boundary_facets(current.mesh, [condition.where])
            places.append((repr(condition.where), facets, isinstance(condition, Concentration)))
        gains = np.abs(species.gains[fluid.name][1:].sum(axis=0))
        for place, facets, is_given in places:
            layer, excess = _layer(fluid, facets, gains)
            if not (np.isfinite(layer) and scale > 0 and (is_given or excess > SLIGHTEST * scale)):
                continue
            if coarse := _first_coarse_cells(fluid, facets, layer):
                start, cell = coarse
                found.append(
                    f"The mesh cannot resolve the layer of {fluid.name!r} at {place}: that is about {layer:.2g} thick, "
                    f"and the {f'cells from {start:.2g} on' if start else 'first cells'} are {cell:.2g} deep. The "
                    "concentration and the flux there are unreliable. Mesh it with prism layers, the first under "
                    f"{layer / 4:.2g}, that reach to {REACH * layer:.2g}."
                )
    return found


def _first_coarse_cells(fluid: FluidEquations, facets: np.ndarray, layer: float) -> tuple[float, float] | None:
    """Where the first ring of cells starts that is too deep for what is left of the layer there, and its depth."""
    advection, edges, areas = fluid.advection, fluid.advection.edges, fluid.advection.current.moments(facets)
    area, is_within, start, depth = advection.comm.allreduce(areas.sum()), areas > 0, 0.0, 0.0
    while start < REACH * layer:
        # The vertices so far hold the cells between them, and half of the next ring.
        depth = 2 * (advection.comm.allreduce(advection.volumes[is_within].sum()) / area - start)
        if depth * np.exp(-start / layer) > COARSEST * layer:
            return start, depth
        if not anywhere(advection.comm, not is_within.all()) or depth <= 0:
            break
        is_within, start = edges.row_sums(edges.at_far_ends(is_within)) > 0, start + depth
    return None


def _layer(fluid: FluidEquations, facets: np.ndarray, gains: np.ndarray) -> tuple[float, float]:
    """The depth of the layer, and the excess that the gains would build up across it.

    The layer is Lévêque's at the middle of the boundary, or that of the suction if this is thinner.
    """
    advection, current, comm = fluid.advection, fluid.advection.current, fluid.advection.comm
    areas, rate = current.moments(facets), fd.sqrt(2 * fd.sym(fd.grad(current.velocity)) ** 2)
    is_on = areas > 0
    densities = [current.moments(facets, density) for density in (rate, current.outflow, fluid.fluid.diffusivity)]
    if facets is current.wetted:
        densities[1] = advection.seepage
    sums = comm.allreduce(np.array([values[is_on].sum() for values in (areas, gains, *densities)]))
    gain, shear, suction, diffusivity = sums[1:] / sums[0]
    if -suction > 0.01 * shear * advection.depth:
        return np.inf, 0.0
    points = fd.Function(fd.VectorFunctionSpace(current.mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(current.mesh))
    extents = [Range.of(comm, axis[is_on]) for axis in points.dat.data_ro.T]
    length = max(extent.high - extent.low for extent in extents)
    layer = 1 / max((2 * shear / (diffusivity * length)) ** (1 / 3), suction / diffusivity, 1e-3 / advection.depth)
    return layer, gain * min(layer, advection.depth) / diffusivity
