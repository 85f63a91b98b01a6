"""Where lipoprotein gathers in the intima of a carotid bifurcation, in SI units.

The mean flow gives the wall shear stress. Where that is low, the endothelium has more leaky junctions, by the fit of
Olgac, Kurtcuoglu and Poulikakos. Under it lie the intima, the elastic lamina and the media of Chung and Vafai. Both
are as in marcinofulus/LDLtransport. The lipoprotein's boundary layer in the blood is left out.
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for
from firedrake_poroshell.meshing import sample_vessel
from firedrake_poroshell.plotting import draw_surface, triangles

RADIUS, PLASMA, PRESSURE = 3e-3, 0.72e-3, 9331.0
THICKNESSES = [10e-6, 2e-6, 200e-6]


def mean_flow(mesh, speed):
    inflow = speed * np.pi * RADIUS**2
    outlets = [ps.Resistance(name, 2e9, developed=True) for name in ("outlet_1", "outlet_2")]
    blood = ps.NavierStokes(mesh, 3.5e-3, [ps.FlowRate("inlet", inflow), *outlets, ps.NoSlip("wall")], density=1060)
    return ps.StaticSolver(blood).solve()


def leaky_cells(shear):
    shape_index = 0.38 * fd.exp(-0.79 * shear) + 0.225 * fd.exp(-0.043 * shear)
    return 0.307 + 0.805 * 0.003797 * fd.exp(14.75 * shape_index)


def wall_of(surface, shear):
    """Leaky junctions pass all the lipoprotein, and at 1 Pa a tenth of the water."""
    leak = leaky_cells(shear) / leaky_cells(1.0)
    water = 0.9 + 0.1 * leak
    supports = [ps.Clamped("on_boundary"), ps.Foundation(stiffness=1e7)]
    shell = ps.NaghdiShell(surface, THICKNESSES, ps.Elastic(2e6, 0.3), bcs=supports)
    pores = [ps.Pores(0.8, 4e-10, permeability, PLASMA) for permeability in (2e-16, 4.392e-19, 2e-18)]
    wall = ps.BiotShell(shell, pores, inner=ps.Leaky(2.236e-12 * water, PRESSURE), outer=ps.Drained())
    endothelium = ps.Skin("inner", permeance=2.85e-12 * leak, reflection=1 - 0.0112 * leak / water)
    return ps.Solute(
        wall,
        wall_diffusivity=[5.4e-12, 3.18e-15, 5e-14],
        reflection=[0.8272, 0.9827, 0.8836],
        uptake=[0, 0, 3.197e-4],
        bcs=[endothelium, ps.Concentration("inner", 1.0), ps.Concentration("outer", 0.0047)],
    )


def draw(state, shear, path):
    """Call on every rank. The first one draws."""
    mesh = state.model.mesh
    points, stress, intima = (triangles(f, 3) for f in (mesh.coordinates, shear, state.layer_1_wall_concentration))
    centres, stress, intima = (values.mean(axis=1) for values in (points, stress, intima))
    places = mesh.comm.bcast(centres[[intima.argmax(), intima.argmin()]] if mesh.comm.rank == 0 else None)
    profiles = [state.wall_profile(place) for place in places]
    if mesh.comm.rank > 0:
        return
    figure = Figure(figsize=(12, 4.5), layout="constrained")
    maps = [
        (stress.clip(0, 2), "wall shear stress, up to 2 Pa", "viridis"),
        (intima, "in the intima, over that in the blood", "inferno"),
    ]
    for column, (values, label, colours) in enumerate(maps, 1):
        axes = figure.add_subplot(1, 3, column, projection="3d")
        figure.colorbar(draw_surface(axes, points, values[:, 0], colours), ax=axes, shrink=0.7, label=label)
        axes.view_init(90, -90)
    axes = figure.add_subplot(1, 3, 3)
    for (z, profile), label in zip(profiles, ("where it is highest", "where it is lowest"), strict=True):
        axes.plot(1e6 * (z - z[0]), profile, label=label)
    axes.set(xlim=(0, 60), xlabel="µm under the endothelium", ylabel="lipoprotein, over that in the blood")
    axes.legend()
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--size", type=float, default=0.45, help="of the cells, in radii")
    parser.add_argument("--speed", type=float, default=0.15, help="the mean at the inlet, in m/s")
    parser.add_argument("--output", type=Path, default=Path("results/lipoprotein"), help="folder for the files")
    arguments = parse(parser, argv)
    mesh = sample_vessel("carotid", arguments.size, radius=RADIUS, order=1)
    surface = ps.Midsurface.from_boundary(mesh, "wall")
    shear = mean_flow(mesh, arguments.speed).shear_on(surface)
    state = ps.StaticSolver(wall_of(surface, shear)).solve()
    PETSc.Sys.Print(
        f"The intima's mean share of the blood's lipoprotein: {state.mean('layer_1_wall_concentration'):.3g}"
    )
    ps.write_vtk(state, arguments.output, overwrite=True)
    draw(state, shear, arguments.output / "lipoprotein.png")
    PETSc.Sys.Print(f"The ParaView files and lipoprotein.png are in {arguments.output}.")
    return state, shear


if __name__ == "__main__":
    main()
