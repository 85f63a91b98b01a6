"""A wedge of a hollow fibre, against solutions for the whole of it. The units are SI."""

import firedrake as fd
import numpy as np
import pytest
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.special import exprel

import firedrake_poroshell as ps
from firedrake_poroshell import meshing

RADIUS, LENGTH, VISCOSITY, THICKNESS, YOUNG = 4e-4, 0.3, 1e-3, 4e-5, 1e10
OSMOSIS = np.polynomial.Polynomial([0, 36.5, 0.336, 1.09e-3])


def fibre(folder, wedge, conductance, *ends):
    mesh, mirrors = ps.read_mesh(wedge.write(folder / "wedge.msh")), [ps.Symmetry(*p) for p in wedge.planes.items()]
    supports = [*mirrors, ps.Clamped(["inlet", "outlet"])]
    shell = ps.NaghdiShell(
        ps.Midsurface.from_boundary(mesh, "wall"), THICKNESS, ps.Elastic(YOUNG, 0), bcs=supports, degree=3
    )
    pores = ps.Pores(0, 1e-9, conductance * VISCOSITY * THICKNESS, VISCOSITY)
    return ps.FluidShell(ps.Stokes(mesh, VISCOSITY, [*ends, *mirrors]), ps.BiotShell(shell, pores, outer=ps.Drained()))


@pytest.mark.parallel([1, 2])
@pytest.mark.slow_for("nprocs=2")
def test_a_dead_end_as_lubrication_theory_has_it(shared_folder):
    wedge, k = meshing.FibreWedge(np.linspace(0, LENGTH, 31), RADIUS), 1.5
    conductance = k**2 * RADIUS**3 / (16 * VISCOSITY * LENGTH**2)
    model = fibre(shared_folder, wedge, conductance, ps.Pressure("inlet", 1e4), ps.NoSlip("outlet"))
    state, pressure = ps.StaticSolver(model).solve(), 1e4 * np.cosh(k / 2) / np.cosh(k)
    flow = 2 * np.pi * RADIUS * LENGTH * conductance * 1e4 * np.tanh(k) / k
    assert wedge.copies * state.seepage("outer") == pytest.approx(flow, rel=3e-3)
    swelling = state.probe("displacement", (RADIUS, 0, LENGTH / 2))[0]
    assert swelling == pytest.approx(pressure * RADIUS**2 / (YOUNG * THICKNESS), rel=0.01)


def marched(pressure, conductance, speed, diffusivity, feed):
    """The filtrate's flow, by the boundary-layer equations, in finite volumes across a parabolic flow."""
    radii = 1 - np.r_[np.geomspace(1, 1e-6, 400), 0]
    bounds = np.r_[0, (radii[1:] + radii[:-1]) / 2, 1]
    inside, flow = 2 * bounds**2 - bounds**4, np.pi * RADIUS**2 * speed
    c, filtrate = np.full(len(radii), feed), 0.0
    stations = LENGTH * np.linspace(0, 1, 1001) ** 3
    for z, dz in zip(stations[1:], np.diff(stations), strict=True):
        drive = pressure + 8 * VISCOSITY * flow * (LENGTH - z) / (np.pi * RADIUS**4)

        def profile(seepage, c=c, flow=flow, dz=dz):
            lost, spread = (
                2 * np.pi * RADIUS * dz * seepage,
                2 * np.pi * dz * diffusivity * bounds[1:-1] / np.diff(radii),
            )
            back = spread / exprel(np.minimum(lost * inside[1:-1] / spread, 700))
            out = back + lost * inside[1:-1]
            diagonal = (flow - lost) * np.diff(inside) + np.r_[out, 0] + np.r_[0, back]
            return solve_banded((1, 1), [np.r_[0, -back], diagonal, np.r_[-out, 0]], flow * np.diff(inside) * c)

        seepage = brentq(
            lambda v, p=drive: v - conductance * (p - OSMOSIS(profile(v)[-1])), 0, conductance * drive, xtol=1e-14
        )
        c, lost = profile(seepage), 2 * np.pi * RADIUS * dz * seepage
        flow, filtrate = flow - lost, filtrate + lost
    return filtrate


@pytest.mark.filterwarnings("error::firedrake_poroshell.PoroshellWarning")
@pytest.mark.parametrize(
    ("pressure", "cells", "first", "growth"),
    [(1e5, 40, 1.5e-3, 1.4), pytest.param(5e5, 24, 5e-4, 1.12, marks=pytest.mark.slow)],
)
def test_ultrafiltration_up_to_its_limiting_flux(shared_folder, pressure, cells, first, growth):
    """On the first mesh, upwinding along the cells' diagonals would stir the layer, and pass 5% too much."""
    stations = LENGTH * (1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2
    wedge = meshing.FibreWedge(stations, RADIUS, inside=meshing.layers(first, 0.3, growth), size=0.25)
    ends = ps.FlowRate("inlet", 0.5 * np.pi * RADIUS**2 / wedge.copies), ps.Pressure("outlet", pressure)
    flow, bcs = fibre(shared_folder, wedge, 2.8e-10, *ends), [ps.Concentration("inlet", 10.0)]
    state = ps.StaticSolver(ps.Solute(flow, 6e-11, reflection=1.0, bcs=bcs, osmosis=OSMOSIS)).solve()
    assert wedge.copies * state.seepage("outer") == pytest.approx(
        marched(pressure, 2.8e-10, 0.5, 6e-11, 10.0), rel=0.01
    )


def test_a_casing_adds_a_jacket(tmp_path):
    wedge = meshing.FibreWedge([0, 2, 5], 2.0, outside=[0.1], casing=1.5)
    mesh = ps.read_mesh(wedge.write(tmp_path / "wedge.msh"))
    volumes = [wedge.copies * fd.assemble(1 * fd.dx(domain=ps.subdomain(mesh, name))) for name in ("lumen", "jacket")]
    assert volumes == pytest.approx([20 * np.pi, 25 * np.pi], rel=3e-4)
    with pytest.raises(ValueError, match="casing's radius"):
        meshing.FibreWedge([0, 1], outside=[0.5], casing=1.2)
