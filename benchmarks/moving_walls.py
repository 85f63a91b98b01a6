"""Flows in moving domains against published values.

    scripts/run python benchmarks/moving_walls.py [tube] [channel] [leaflet] [--fineness 1]

The tube is Uchida and Aoki's. The collapsible channel and the leaflet are oomph-lib's plane problems with a beam for a
wall, as run in solids4foam's tutorials. Here they are slabs, one cell deep, between mirror planes.
"""

import time

import firedrake as fd
import gmsh
import numpy as np
from flow_meshes import meshed, name_faces
from scipy.optimize import fsolve

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

TUBE = {-10: (1.338451, 2.184535), -1: (1.793009, 1.211411), 0.5: (2.169482, 0.859069), 1.5: (3.080468, 0.295845)}
"""For each α, the speed on the axis over the mean, and the wall shear stress over Poiseuille's."""
CHANNEL = {"at 0.25": -0.0560, "at 0.5": -0.2101, "at 1": -0.1472, "trough": -0.2160, "its time": 0.469}
LEAFLET = {"least x": 0.2418, "most x": 0.3578, "highest y": -0.0728, "lowest y": -0.1838}


def quarter_tube(length, across, along):
    def name_of(x, y, z):
        ends = "closed" if z < 1e-6 else "open" if z > length - 1e-6 else None
        return ends or ("x" if x < 1e-6 else "y" if y < 1e-6 else "wall")

    def build(occ):
        section, _ = occ.intersect([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, 0, 0, 2, 2))])
        occ.extrude(section, 0, 0, length, numElements=[along])
        name_faces(occ, 3, name_of)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1 / across)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / across)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)

    return meshed(build)


def similar_profile(alpha):
    """G(s) in the speed z G(r²/a²)/a², from the ordinary differential equation, by collocation."""
    s = (1 - np.cos(np.pi * np.arange(0.5, 10) / 10)) / 2

    def misses(unknowns):
        g = np.polynomial.Polynomial(unknowns[1:])
        f, slope = g.integ() / 2, g.deriv()(s)
        inertia = g(s) ** 2 - 2 * alpha * g(s) - 2 * (alpha * s + f(s)) * slope
        return [*(inertia - 4 * (slope + s * g.deriv(2)(s)) - unknowns[0]), g(1), f(1) + alpha]

    return np.polynomial.Polynomial(fsolve(misses, [0, -4 * alpha, 4 * alpha, *[0] * 9])[1:])


def tube(alpha, fineness=1):
    """The radius is a = √(1 + 2αt), with ν = 1. The flow starts from rest, and has forgotten that by the end.

    Near separation, a widening tube never forgets the profile that enters it. So that is given.
    """
    last = {-10: 0.45, -1: 0.5, 0.5: 2.0, 1.5: 12.0}[alpha]
    length, t = (0.75 if alpha > 1 else 8) * max(last, 1), fd.Constant(0.0)
    mesh = quarter_tube(
        length, round(fineness * {-10: 8, 1.5: 8}.get(alpha, 4)), round(fineness * (4 if alpha == 1.5 else 6))
    )
    (x, y, z), square = fd.SpatialCoordinate(mesh), 1 + 2 * fd.Constant(alpha) * t
    end = ps.Pressure("open", 0, developed=True)
    if alpha > 1:
        g, s = similar_profile(alpha).coef, (x**2 + y**2) / square
        along, across = (sum(c * s**k for k, c in enumerate(each)) for each in (g, -g / (2 * np.arange(len(g)) + 2)))
        end = ps.Velocity("open", fd.as_vector([across * x, across * y, along * z]) / square)
    mirrors = [ps.Symmetry(name, normal) for name, normal in zip(("x", "y", "closed"), np.eye(3), strict=True)]
    bcs, motion = [ps.NoSlip("wall"), end, *mirrors], (fd.sqrt(square) - 1) * fd.as_vector([x, y, 0])
    stepper = ps.TimeStepper(ps.NavierStokes(mesh, 1, bcs, density=1, motion=motion), 1e-3, t, scheme="bdf2")
    for radius in np.geomspace(1, last, 1 + round(fineness * (100 if alpha == 1.5 else 16)))[1:]:
        stepper.dt = (radius**2 - 1) / (2 * alpha) - float(t)
        state = stepper.step()
    place = length / 2
    mean = -2 * alpha * place / last**2
    shear = np.mean(
        [state.probe("wall_shear_stress", (np.cos(a), np.sin(a), place))[2] for a in np.arange(8) / 5 + 0.1]
    )
    return state.probe("velocity", (0, 0, place))[2] / mean, shear / (4 * mean / last)


def slab(xs, ys, depth):
    """A box with its vertices at these places."""
    mesh = fd.BoxMesh(len(xs) - 1, len(ys) - 1, 1, len(xs) - 1, len(ys) - 1, depth)
    points = mesh.coordinates.dat.data
    for axis, places in enumerate((xs, ys)):
        points[:, axis] = np.interp(points[:, axis], np.arange(len(places)), places)
    return mesh


def graded(start, end, count, first=1.0, last=1.0):
    """Places whose first and last gaps are about those shares of the mean."""
    s = np.linspace(0, 1, round(count) + 1)
    return start + (end - start) * (s + (first - 1) * s * (1 - s) ** 2 - (last - 1) * s**2 * (1 - s))


def beam(mesh, where, young, pinned, depth, **loads):
    """In plane strain."""
    sides = [lambda x, y, z: z < 1e-9, lambda x, y, z: z > depth - 1e-9]
    bcs = [ps.Clamped(pinned), ps.Symmetry(sides, (0, 0, 1))]
    surface, material = ps.Midsurface.from_boundary(mesh, where), ps.Elastic(young, 0.3, density=1)
    return ps.KoiterShell(surface, 0.05, material, bcs=bcs, nonlinear=True, **loads)


def channel(fineness=1, scheme="bdf2"):
    xs = np.r_[graded(0, 5, 5 * fineness, 1.4, 0.3)[:-1], graded(5, 15, 28 * fineness, 0.3, 0.3)]
    xs = np.r_[xs, graded(15, 25, 8 * fineness, 0.2, 1.6)[1:]]
    mesh, t = slab(xs, graded(0, 1, 6 * fineness, 0.4, 0.4), 0.3), fd.Constant(0.0)
    outside = 100 * (1 - fd.cos(4 * np.pi * fd.min_value(t, 0.25)))
    ends = [lambda x, y, z: x < 5 + 1e-9, lambda x, y, z: x > 15 - 1e-9]
    wall = beam(mesh, lambda x, y, z: (y > 1 - 1e-9) & (abs(x - 10) < 5 + 1e-9), 4.55e8, ends, 0.3, pressure=-outside)
    bcs = [ps.Pressure(1, 6, developed=True), ps.Pressure(2, 0, developed=True), ps.Symmetry([5, 6], (0, 0, 1))]
    model = ps.FluidShell(ps.NavierStokes(mesh, 0.02, [*bcs, ps.NoSlip("rest")], density=1), wall, moving=True)
    y, steps = fd.SpatialCoordinate(mesh)[1], 4 * round(40 * fineness)
    stepper = ps.TimeStepper(model, 1 / steps, t, scheme=scheme, initial_velocity=(6 * y * (1 - y), 0, 0))
    sags = np.array([0, *(stepper.step().probe("displacement", (10, 1, 0.15))[1] for _ in range(steps))])
    lowest = sags.argmin()
    parabola = np.polyfit(np.arange(lowest - 1, lowest + 2) / steps, sags[lowest - 1 : lowest + 2], 2)
    when = -parabola[1] / (2 * parabola[0])
    return dict(zip(CHANNEL, [*sags[[steps // 4, steps // 2, steps]], np.polyval(parabola, when), when], strict=True))


def leaflet_model(t, fineness=1):
    """The fluids before and behind the leaflet are joined above it."""
    xs = np.r_[graded(0, 1, 8 * fineness, 2.0, 0.02)[:-1], graded(1, 1.5, 7 * fineness, 0.02, 1.8)]
    xs = np.r_[xs, graded(1.5, 8, 18 * fineness, 0.35, 2.2)[1:]]
    ys = np.r_[graded(0, 0.5, 10 * fineness, 0.9, 0.02)[:-1], graded(0.5, 1, 9 * fineness, 0.02, 0.7)]
    mesh = slab(xs, ys, 0.02)
    before, behind = ps.subdomain(mesh, lambda x, y, z: x < 1 + 1e-9), ps.subdomain(mesh, lambda x, y, z: x > 1 - 1e-9)
    y, walls = fd.SpatialCoordinate(before)[1], [ps.NoSlip([3, 4]), ps.Symmetry([5, 6], (0, 0, 1))]
    speed = (1.5 - 0.5 * fd.cos(np.pi * t)) * (1 - fd.cos(np.pi * fd.min_value(t, 1))) / 2
    inner = ps.NavierStokes(before, 0.005, [ps.Velocity(1, (6 * y * (1 - y) * speed, 0, 0)), *walls], density=1)
    outer = ps.NavierStokes(behind, 0.005, [ps.Pressure(2, 0), *walls], density=1)
    wall = beam(before, lambda x, y, z: (x > 1 - 1e-9) & (y < 0.5 + 1e-9), 4550, lambda x, y, z: y < 1e-9, 0.02)
    return ps.FluidShell(inner, wall, outer=outer, moving=True)


def leaflet(fineness=1):
    t, steps = fd.Constant(0.0), round(40 * fineness)
    stepper = ps.TimeStepper(leaflet_model(t, fineness), 1 / steps, t, scheme="bdf2")
    stepper.run(8.0)
    x, y, _ = np.transpose([stepper.step().probe("displacement", (1, 0.5, 0.01)) for _ in range(2 * steps)])
    return dict(zip(LEAFLET, [x.min(), x.max(), y.max(), y.min()], strict=True))


def main():
    parser = parser_for(__doc__)
    parser.add_argument("cases", nargs="*", default=["tube", "channel", "leaflet"])
    parser.add_argument("--fineness", type=float, default=1.0, help="a factor on the numbers of cells and of steps")
    args = parse(parser)
    print("| Case | Quantity | Here | Published | Error | Seconds |\n" + "| --- " * 6 + "|")

    def report(case, run, published):
        start = time.process_time()
        found, seconds = run(), time.process_time() - start
        for name, value in published.items():
            row = f"{found[name]:.4f} | {value:.4f} | {found[name] / value - 1:+.2%} | {seconds:.0f}"
            print(f"| {case} | {name} | {row} |", flush=True)

    for alpha, values in TUBE.items() if "tube" in args.cases else ():
        names = "axis", "shear"
        run = lambda: dict(zip(names, tube(alpha, args.fineness), strict=True))  # noqa: B023, E731
        report(f"tube, α = {alpha}", run, dict(zip(names, values, strict=True)))
    if "channel" in args.cases:
        report("channel", lambda: channel(args.fineness), CHANNEL)
    if "leaflet" in args.cases:
        report("leaflet", lambda: leaflet(args.fineness), LEAFLET)


if __name__ == "__main__":
    main()
