"""The baseline of large_speed.py: NGSolve's nonlinear Koiter shell, after Neunteufel and Schöberl, on the same meshes.

Each edge's angle counts from the mean normal of the last load step. The membrane strain is interpolated into Regge's
elements by a multiplier, which is quicker than `Interpolate`. Both are condensed, as are the moments.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from large_timing import CELLS, is_accurate
from ngsolve.meshes import MakeStructuredSurfaceMesh

X, Y, Z = ng.x, ng.y, ng.z
TOLERANCE, MOST_STEPS, LOAD_STEPS = 1e-4, 20, (4, 6, 8, 12, 16, 24)


def annulus(cells):
    radius, angle = 6 + 4 * X, 2 * ng.pi * Y
    return {
        "cells": (max(cells // 8, 1), cells),
        "chart": (radius * ng.cos(angle), radius * ng.sin(angle), 0),
        "section": (0.03, 2.1e7, 0.0),
        "fixed": {"dirichlet_bbnd": "bottom"},
        "unturned": "bottom",
        "lifted": "top",
        "forces": {},
        "gauges": [((0, 1, 0), 2, 1), ((1, 1, 0), 2, 1)],
    }


def hemisphere(cells):
    around, up = ng.pi / 2 * X, 0.4 * ng.pi * Y
    return {
        "cells": (cells, cells),
        "chart": (10 * ng.cos(up) * ng.cos(around), 10 * ng.cos(up) * ng.sin(around), 10 * ng.sin(up)),
        "section": (0.04, 6.825e7, 0.3),
        "fixed": {"dirichletx_bbnd": "right", "dirichlety_bbnd": "left"},
        "unturned": "left|right",
        "lifted": None,
        "forces": {((0, 0, 0), 0): 200, ((1, 0, 0), 1): -200},
        "gauges": [((0, 0, 0), 0, 1), ((1, 0, 0), 1, -1)],
    }


def prepare(name, degree, cells, is_compiled=False):
    """Build the problem, and return a function that solves it in some load steps. That gives None if it fails."""
    case, share = {"annulus": annulus, "hemisphere": hemisphere}[name](cells), ng.Parameter(0)
    mesh = MakeStructuredSurfaceMesh(quads=False, nx=case["cells"][0], ny=case["cells"][1])
    vertices, everywhere = {v.point: v.nr for v in mesh.vertices}, mesh.Boundaries(".*")
    shape = ng.GridFunction(ng.VectorH1(mesh, order=degree))
    shape.Set(ng.CF(case["chart"]) - ng.CF((X, Y, Z)), definedon=everywhere, dual=True)
    mesh.SetDeformation(shape)

    regge = ng.HCurlCurl(mesh, order=degree - 1, discontinuous=True)
    space = (
        ng.VectorH1(mesh, order=degree, **case["fixed"])
        * ng.HDivDivSurface(mesh, order=degree - 1, discontinuous=True)
        * ng.NormalFacetSurface(mesh, order=degree - 1, dirichlet_bbnd=case["unturned"])
        * regge
        * regge
    )
    solution, free = ng.GridFunction(space), space.FreeDofs(True)
    per_axis = space.components[0].ndof // 3
    if case["forces"]:
        free[2 * per_axis + vertices[0, 0, 0]] = False
    (u, moment, turn, strain, force), (e, young, nu) = space.TrialFunction(), case["section"]
    n, t = ng.specialcf.normal(3), ng.specialcf.tangential(3)
    conormal, projector = ng.Cross(n, t), ng.Id(3) - ng.OuterProduct(n, n)

    # The normals that the edges carry: now, and before any load.
    on_edges, rim = ng.VectorFacetSurface(mesh, order=degree), ng.ds(element_boundary=True)
    carried, first, (trial, test) = ng.GridFunction(on_edges), ng.GridFunction(on_edges), on_edges.TnT()
    is_held = ng.GridFunction(ng.FacetSurface(mesh, order=0))
    is_held.Set(1, definedon=mesh.BBoundaries(case["unturned"] if case["lifted"] else ""))
    present = ng.Normalize(ng.Cof(projector + ng.Grad(solution.components[0])) * n)
    mean = ng.BilinearForm(trial * test * rim).Assemble().mat.Inverse(on_edges.FreeDofs(), inverse="sparsecholesky")
    normals = ng.LinearForm((((1 - is_held) * present + is_held * n) * test).Compile() * rim)
    is_mirror = ng.GridFunction(is_held.space)
    is_mirror.Set(1, definedon=mesh.BBoundaries("" if case["lifted"] else case["unturned"]))
    across = ng.IfPos(X - Y, ng.CF((0, 1, 0)), ng.CF((1, 0, 0))) * is_mirror

    def in_plane(normal):
        return ng.CF(normal.components) - (ng.CF(normal.components) * across) * across

    stretch = projector + ng.Grad(u).Trace()
    normal, tangent = ng.Normalize(ng.Cof(stretch) * n), ng.Normalize(stretch * t)
    edge_normal = ng.Normalize(in_plane(carried) - (in_plane(carried) * tangent) * tangent)
    kink = ng.acos(conormal * ng.Normalize(in_plane(first))) - ng.acos(ng.Cross(normal, tangent) * edge_normal)
    bending = (u.Operator("hesseboundary").trans * normal).Reshape((3, 3)) + (1 - normal * n) * ng.Grad(n)
    strain, moment, force = strain.Trace(), moment.Trace(), force.Operator("dualbnd")
    tie = ng.InnerProduct((stretch.trans * stretch - projector) / 2 - strain, force)
    membrane = e * young / (2 - 2 * nu**2) * ((1 - nu) * ng.InnerProduct(strain, strain) + nu * ng.Trace(strain) ** 2)
    compliance = 6 / (young * e**3) * ((1 + nu) * ng.InnerProduct(moment, moment) - nu * ng.Trace(moment) ** 2)
    energy = ng.BilinearForm(space, symmetric=True, condense=True)
    for part in (
        membrane * ng.ds,
        tie * ng.ds,
        tie * rim,
        (ng.InnerProduct(moment, bending) - compliance) * ng.ds,
        (turn.Trace() * conormal - kink) * (moment * conormal * conormal) * rim,
    ):
        energy += ng.Variation(part).Compile(realcompile=is_compiled, wait=True)
    if case["lifted"]:
        energy += ng.Variation(-0.8 * share * u[2] * ng.ds(definedon=mesh.BBoundaries(case["lifted"])))
    forces, residual, change = (solution.vec.CreateVector() for _ in range(3))
    forces[:] = 0
    for (point, axis), size in case["forces"].items():
        forces[axis * per_axis + vertices[point]] = size

    def has_converged(tolerance):
        for _ in range(MOST_STEPS):
            energy.AssembleLinearization(solution.vec)
            energy.Apply(solution.vec, residual)
            residual.data -= share.Get() * forces
            residual.data += energy.harmonic_extension_trans * residual
            change.data = energy.mat.Inverse(free, inverse="sparsecholesky") * residual
            change.data += energy.harmonic_extension * change
            change.data += energy.inner_solve * residual
            solution.vec.data -= change
            step, whole = (np.linalg.norm(v.FV().NumPy()[: 3 * per_axis]) for v in (change, solution.vec))
            if not step < 10 * whole or step < tolerance * whole:
                return step < tolerance * whole
        return False

    def solve(steps):
        solution.vec[:] = 0
        for step in range(steps):
            carried.vec.data = mean * normals.Assemble().vec
            if not step:
                first.vec.data = carried.vec
            share.Set((step + 1) / steps)
            if not has_converged(TOLERANCE * (1 if step == steps - 1 else 10)):
                return None
        return [sign * solution.vec[axis * per_axis + vertices[point]] for point, axis, sign in case["gauges"]]

    return solve


def quickest(name, degree, fewest_cells):
    """With the fewest load steps that converge, on the coarsest mesh that is within 1%. Only the solve is timed."""
    for cells in (cells for cells in CELLS[name] if cells >= fewest_cells):
        solve = prepare(name, degree, cells)
        steps, values = next(((n, found) for n in LOAD_STEPS if (found := solve(n))), (0, None))
        if is_accurate(name, values):
            solve, start = prepare(name, degree, cells, is_compiled=True), time.process_time()
            solve(steps)
            return {"degree": degree, "cells": cells, "steps": steps, "seconds": time.process_time() - start}
    return None


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    print(json.dumps(quickest(sys.argv[1], *map(int, sys.argv[2:]))))
