"""A pressure pulse in a fluid-filled porous tube: the wall as a shell, and as a three-dimensional solid.

scripts/run python demos/shell_against_solid.py [--thickness 0.1 0.05 0.02] [--picture tube.png]

The lumen has radius 1. The wall's hoop stiffness E e and its drainage time e²/c_v are the same at every thickness,
so that the wall's thinness is all that varies. The pulse lasts about as long as the wall takes to drain.
"""

import argparse
import time as clock

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

LENGTH, VISCOSITY, POISSON, BIOT, TOLERANCE = 2.0, 2.0, 0.3, 0.8, 1e-9
QUANTITIES = ("swelling of the lumen", "fluid in the wall", "seepage from the wall")


def inlet(x, y, z):
    return z < TOLERANCE


def outlet(x, y, z):
    return z > LENGTH - TOLERANCE


def beyond(radius):
    return lambda x, y, z: np.hypot(x, y) > radius - TOLERANCE


def tube_mesh(radii, around, along):
    """Quadratic tetrahedra between rings of the given radii. From radius 1 outwards they follow the circles."""
    angles, i = 2 * np.pi * np.arange(around) / around, np.arange(around)
    section = np.vstack([[0, 0], *(r * np.column_stack([np.cos(angles), np.sin(angles)]) for r in radii)])
    here, ahead = 1 + i, 1 + (i + 1) % around
    faces = [np.column_stack([0 * i, here, ahead])]
    for inner in around * np.arange(len(radii) - 1):
        faces += [inner + np.column_stack([here, ahead, ahead + around])]
        faces += [inner + np.column_stack([here, here + around, ahead + around])]
    # Cutting each prism in the order of its vertices' numbers makes neighbours agree on their diagonals.
    faces = np.sort(np.vstack(faces), axis=1)
    prisms = np.hstack([faces, faces + len(section)])
    cells = np.vstack([prisms[:, k : k + 4] + j * len(section) for j in range(along) for k in range(3)])
    # The fluid's stress is singular at the rims, and the wall bends there.
    heights = LENGTH * np.sin(np.linspace(0, np.pi / 2, along + 1)) ** 2
    points = np.vstack([np.column_stack([section, [z] * len(section)]) for z in heights])
    overlap = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 1)}
    flat = fd.Mesh(plex_from_cell_list(3, cells, points, fd.COMM_WORLD), distribution_parameters=overlap)

    x = fd.SpatialCoordinate(flat)
    radius = fd.sqrt(x[0] ** 2 + x[1] ** 2)
    wanted = fd.Function(fd.FunctionSpace(flat, "CG", 1)).interpolate(radius)
    stretch = fd.conditional(wanted > 1 - TOLERANCE, wanted / radius, 1)
    curved = fd.as_vector([stretch * x[0], stretch * x[1], x[2]])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(curved))


def parts(lumen, thickness, time):
    young = 100 / thickness
    confined = young * (1 - POISSON) / ((1 + POISSON) * (1 - 2 * POISSON))
    storage = 0.2 / young
    permeability = VISCOSITY * (storage + BIOT**2 / confined) * thickness**2 / 2
    pulse = fd.sin(np.pi * time) ** 2
    fluid = ps.Stokes(lumen, VISCOSITY, [ps.Pressure(inlet, pulse), ps.Pressure(outlet, pulse / 2)])
    ends = [ps.Symmetry([inlet, outlet], (0, 0, 1))]
    return fluid, ps.Elastic(young, POISSON), ps.Pores(BIOT, storage, permeability, VISCOSITY), ends


def as_shell(thickness, time, args):
    """The model, and the name of its outer face."""
    mesh = tube_mesh([0.55, 1], args.around, args.along)
    fluid, material, pores, ends = parts(mesh, thickness, time)
    shell = ps.NaghdiShell(ps.Midsurface.from_boundary(mesh, beyond(1)), thickness, material, bcs=ends)
    return ps.StokesBiotShell(fluid, ps.BiotShell(shell, pores, outer=ps.Drained())), "outer"


def as_solid(thickness, time, args):
    mesh = tube_mesh([0.55, *np.linspace(1, 1 + thickness, args.layers + 1)], args.around, args.along)
    lumen = ps.subdomain(mesh, lambda x, y, z: np.hypot(x, y) < 1 + TOLERANCE)
    fluid, material, pores, ends = parts(lumen, thickness, time)
    outer, elements = beyond(1 + thickness), {"degree": 2, "pressure_degree": 1, "flux_family": "BDM"}
    wall = ps.Biot(ps.subdomain(mesh, beyond(1)), material, pores, ends, {outer: ps.Drained()}, **elements)
    return ps.StokesBiot(fluid, wall), outer


def run(build, thickness, args):
    """The QUANTITIES after each step, the number of unknowns, and the CPU time of the steps with their set-up."""
    time, dt = fd.Constant(0.0), 1 / args.steps
    model, outer = build(thickness, time, args)
    stepper, states = ps.TimeStepper(model, dt, time, solver_parameters="direct"), []
    start = clock.process_time()
    stepper.run(until=1, callback=states.append)
    cost = clock.process_time() - start
    content, seepage = np.array([(state.fluid_content, state.seepage(outer)) for state in states]).T
    inflow = np.array([-state.flux([inlet, outlet]) for state in states])
    swelling = dt * np.cumsum(inflow - seepage) - content
    return np.array([swelling, content, seepage]), states[-1].unknowns, cost


def draw(histories, gaps, path):
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    *panels, summary = figure.subplots(1, 4)
    thickest = max(histories)
    for i, (axes, name) in enumerate(zip(panels, QUANTITIES, strict=True)):
        for label, style, history in zip(("shell", "solid"), ("o", "-"), histories[thickest], strict=True):
            axes.plot(np.linspace(0, 1, history.shape[1] + 1), [0, *history[i]], style, markersize=3, label=label)
        axes.set(title=name, xlabel=f"time, at e/R = {thickest}")
        summary.loglog(list(gaps), [gap[i] for gap in gaps.values()], "o-", label=name.split()[0])
    summary.loglog(list(gaps), list(gaps), "k:", label="e/R")
    summary.set(title="largest gap / largest value", xlabel="e/R")
    summary.set_xticks(list(gaps), map(str, gaps))
    summary.set_xticks([], minor=True)
    panels[0].legend()
    summary.legend(fontsize="small")
    figure.savefig(path, dpi=80)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--thickness", type=float, nargs="+", default=[0.1, 0.05, 0.02], help="e/R")
    parser.add_argument("--around", type=int, default=16, help="cells around the tube")
    parser.add_argument("--along", type=int, default=12, help="cells along the tube")
    parser.add_argument("--layers", type=int, default=2, help="cells through the solid wall")
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--picture", help="draw the histories and the gaps into this file")
    args = parse(parser, argv)

    # Compile on a tiny mesh, so that the times below are those of solving.
    for build in (as_shell, as_solid):
        run(build, 0.1, argparse.Namespace(around=8, along=1, layers=1, steps=2))
    histories, gaps = {}, {}
    PETSc.Sys.Print(f"| e/R | {' | '.join(QUANTITIES)} | unknowns | time, solid over shell |\n" + "| --- " * 6 + "|")
    for thickness in args.thickness:
        (shell, few, cheap), (solid, many, dear) = (run(build, thickness, args) for build in (as_shell, as_solid))
        histories[thickness] = shell, solid
        gaps[thickness] = np.abs(shell - solid).max(axis=1) / np.abs(solid).max(axis=1)
        entries = " | ".join(f"{gap:.2%}" for gap in gaps[thickness])
        PETSc.Sys.Print(f"| {thickness} | {entries} | {few} and {many} | {dear / cheap:.1f} |")
    if args.picture and fd.COMM_WORLD.rank == 0:
        draw(histories, gaps, args.picture)
    return gaps


if __name__ == "__main__":
    main()
