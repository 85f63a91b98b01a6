"""Schäfer and Turek's 3D-1Z in NGSolve, for flow_speed.py: Taylor–Hood elements and Newton's method on half the duct.

It takes this package's meshes, as .npz files, and prints the drag and the processor time for each degree and mesh.
"""

import json
import sys
import time

import netgen.meshing
import ngsolve as ng
import numpy as np

FACES = ("inlet", "outlet", "wall", "mirror", "cylinder")


def duct(path):
    arrays, mesh = np.load(path), netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(arrays["points"])
    mesh.AddElements(dim=3, index=mesh.AddRegion("fluid", dim=3), data=arrays["cells"], base=0)
    for name in FACES:
        mesh.AddElements(dim=2, index=mesh.AddRegion(name, dim=2), data=arrays[name], base=0)
    return ng.Mesh(mesh)


def curve(mesh, degree):
    shift, ray = ng.GridFunction(ng.VectorH1(mesh, order=degree)), ng.CF((ng.x - 0.5, ng.y - 0.2, 0))
    shift.Set((0.05 / ng.Norm(ray) - 1) * ray, definedon=mesh.Boundaries("cylinder"))
    mesh.SetDeformation(shift)


def drag(mesh, degree, inverse):
    curve(mesh, degree)
    velocities = ng.VectorH1(mesh, order=degree, dirichlet="wall|cylinder|inlet", dirichletz="mirror")
    space = velocities * ng.H1(mesh, order=degree - 1)
    (u, p), (v, q) = space.TnT()
    solution, unit = ng.GridFunction(space), ng.GridFunction(space)
    speed = 0.45 * 16 * ng.y * (0.41 - ng.y) * ng.z * (0.41 - ng.z) / 0.41**4
    solution.components[0].Set((speed, 0, 0), definedon=mesh.Boundaries("inlet"))
    unit.components[0].Set((1, 0, 0), definedon=mesh.Boundaries("cylinder"))
    w, (gu, gv) = solution.components[0], map(ng.Grad, (u, v))
    # Coarse meshes have corners in which no velocity is free, and so no pressure is determined.
    creeping = 1e-3 * ng.InnerProduct(gu, gv) - p * ng.div(v) - q * ng.div(u) - 1e-8 * p * q
    stokes = ng.BilinearForm(creeping * ng.dx).Assemble()
    convection = ng.LinearForm((ng.Grad(w) * w * v).Compile() * ng.dx)
    tangent = ng.BilinearForm(((gu * w + ng.Grad(w) * u) * v).Compile() * ng.dx)
    residual, correction = solution.vec.CreateVector(), solution.vec.CreateVector()
    factors, last = stokes.mat.Inverse(space.FreeDofs(), inverse=inverse), 1.0
    solution.vec.data -= factors * (stokes.mat * solution.vec)
    for step in range(30):
        residual.data = stokes.mat * solution.vec + convection.Assemble().vec
        if last < 1e-3:
            return -2 * ng.InnerProduct(residual, unit.vec) / (0.2**2 * 0.041 / 2), space.ndof
        # The factors are kept once the steps are small.
        if step == 0 or last > 0.05:
            tangent.Assemble().mat.AsVector().data += stokes.mat.AsVector()
            factors = tangent.mat.Inverse(space.FreeDofs(), inverse=inverse)
        correction.data = factors * residual
        solution.vec.data -= correction
        last = correction.Norm() / solution.vec.Norm()
    raise RuntimeError("Newton's method did not converge.")


def timed(mesh, degree, inverse):
    start = time.process_time()
    value, unknowns = drag(mesh, degree, inverse)
    return {"value": value, "unknowns": unknowns, "seconds": time.process_time() - start}


if __name__ == "__main__":
    ng.SetNumThreads(1)
    inverses = ["umfpack", *["pardiso"] * (ng.config.USE_PARDISO or ng.config.USE_MKL)]
    ladders = []
    for degree, paths in ((2, sys.argv[1:]), (3, sys.argv[1:4])):
        for inverse in inverses:
            ladders.append(
                [timed(duct(path), degree, inverse) | {"setting": f"P{degree}, {inverse}"} for path in paths]
            )
    print(json.dumps(ladders))
