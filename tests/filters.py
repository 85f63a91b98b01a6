"""The fibre in a jacket that the tests of two fluids and of solutes share."""

import firedrake as fd
import numpy as np

import firedrake_poroshell as ps
from firedrake_poroshell.meshing import write_fibres

LENGTH, THICKNESS, VISCOSITY, PERMEABILITY = 4.0, 0.05, 0.035, 1e-5
OPENINGS = ["inlet", "outlet", "jacket_inlet", "jacket_outlet"]


def jacketed(folder, comm=fd.COMM_WORLD, **shape):
    shape = {"around": 10, "inside": [0.15], "outside": [0.15], "casing": 2.0} | shape
    return ps.read_mesh(write_fibres(folder / "fibre.msh", np.linspace(0, LENGTH, 7), **shape), comm=comm)


def wall_of(mesh, *, is_porous=True, young=1e5, permeability=PERMEABILITY, nonlinear=False, **faces):
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shell = ps.NaghdiShell(
        surface, THICKNESS, ps.Elastic(young, 0.3), bcs=[ps.Clamped("on_boundary")], nonlinear=nonlinear
    )
    return ps.BiotShell(shell, ps.Pores(0.8, 1e-5, permeability, VISCOSITY), **faces) if is_porous else shell


def exchanger(mesh, drive=3.0, *, is_closed=False, is_swapped=False, density=None, **wall):
    """Counter-current, with filtration at one end and back-filtration at the other."""
    kind = ps.Stokes if density is None else ps.NavierStokes
    inertia = {} if density is None else {"density": density}
    bcs = [ps.Pressure("inlet", drive), ps.Pressure("outlet", 0)]
    lumen = kind(ps.subdomain(mesh, "lumen"), VISCOSITY, bcs=bcs, **inertia)
    ports = [ps.Pressure("jacket_inlet", 2.0), ps.Pressure("jacket_outlet", 0)]
    bcs = [ps.NoSlip("casing"), *([ps.NoSlip(OPENINGS[2:])] if is_closed else ports)]
    jacket = kind(ps.subdomain(mesh, "jacket"), 0.6 * VISCOSITY, bcs=bcs, **inertia)
    inner, outer = (jacket, lumen) if is_swapped else (lumen, jacket)
    return ps.FluidShell(inner, wall_of(inner.mesh, **wall), outer=outer)


def feeds(blood=1.0, dialysate=0.0):
    return [ps.Concentration("inlet", blood), ps.Concentration("jacket_inlet", dialysate)]


def extremes(function):
    with function.dat.vec_ro as values:
        return values.min()[1], values.max()[1]
