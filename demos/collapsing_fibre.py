"""A soft hollow fibre that collapses under suction, from its buckling load until its walls touch. In SI units.

scripts/run python demos/collapsing_fibre.py [--cells 6] [--picture collapsing_fibre.png]
"""

from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_poroshell as ps
from firedrake_poroshell.command_line import parse, parser_for

RADIUS, THICKNESS, LENGTH, SHEAR_MODULUS, KPA = 5e-4, 4e-5, 8e-3, 6e5, 1e3


def fibre(cells):
    """A quarter of one half, from its middle to a potted end, under a suction of 1 kPa."""
    surface = ps.Midsurface.from_chart(
        fd.UnitSquareMesh(cells, 3 * cells),
        lambda s, t: (LENGTH / 2 * t, RADIUS * fd.cos(fd.pi / 2 * s), RADIUS * fd.sin(fd.pi / 2 * s)),
    )
    bcs = [ps.Symmetry(1, (0, 0, 1)), ps.Symmetry(2, (0, 1, 0)), ps.Symmetry(3, (1, 0, 0)), ps.Clamped(4)]
    return ps.NaghdiShell(surface, THICKNESS, ps.NeoHookean(SHEAR_MODULUS), pressure=-KPA, bcs=bcs)


def gap(state):
    """Between the inner faces, at the middle."""
    return 2 * min(RADIUS + state.probe("displacement", (i, 0))[i + 1] for i in (0, 1)) - THICKNESS


def section(state):
    """The midsurface at the middle, all the way round."""
    shares = np.linspace(0, 1, 21)
    quarter = np.array([state.model.position((s, 0)) + state.probe("displacement", (s, 0)) for s in shares])[:, 1:]
    half = np.vstack([quarter, quarter[::-1] * (-1, 1)])
    return np.vstack([half, -half])


def draw(path, gaps, critical, file):
    """Call on every rank. The first one draws."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    curve, rings, view = figure.add_subplot(131), figure.add_subplot(132), figure.add_subplot(133, projection="3d")
    shown = [np.abs(gaps - share * gaps[0]).argmin() for share in (1, 0.7, 0.35, 0)]
    sections = [section(path.states[i]) for i in shown]
    ps.plot_shell(path.states[-1], "von_mises", axes=view)
    if path.states[0].model.comm.rank > 0:
        return
    curve.plot(1e3 * gaps, path.factors, ".-", color="0.3")
    curve.axhline(critical, linestyle=":", color="0.5", label="buckling_modes")
    for i, points in zip(shown, sections, strict=True):
        (line,) = rings.plot(*(1e3 * points.T), label=f"{path.factors[i]:.2f} kPa")
        curve.plot(1e3 * gaps[i], path.factors[i], "o", color=line.get_color())
    curve.set(xlabel="gap at the middle, mm", ylabel="suction, kPa", title="The path")
    rings.set(aspect="equal", xlabel="mm", title="The middle")
    view.set(title="Cauchy's stress as the walls touch, Pa", xticks=[], yticks=[], zticks=[])
    view.view_init(25, 130)
    curve.legend()
    rings.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(file, dpi=90)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--cells", type=int, default=6, help="round a quarter")
    parser.add_argument("--picture", type=Path, default=Path("collapsing_fibre.png"))
    arguments = parse(parser, argv)
    shell = fibre(arguments.cells)
    (critical,) = ps.buckling_modes(shell, 1).factors
    path = ps.StaticSolver(shell).follow_path(4 * critical, max_step=critical / 8, stop=lambda state: gap(state) < 0)
    gaps = np.array([gap(state) for state in path.states])
    touch, onset = np.interp([0, 0.95 * gaps[0]], gaps[::-1], path.factors[::-1])
    PETSc.Sys.Print(f"The linear buckling load is {critical:.4f} kPa.")
    PETSc.Sys.Print(f"The gap has closed by a twentieth at {onset:.4f} kPa.")
    PETSc.Sys.Print(f"Its walls touch at {touch:.4f} kPa, after {len(gaps)} equilibria.")
    draw(path, gaps, critical, arguments.picture)
    return critical, onset, touch


if __name__ == "__main__":
    main()
