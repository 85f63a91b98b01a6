"""Surface meshes for the tests, written to files and read back as a user would."""

import gmsh
import meshio
import numpy as np
from mpi4py import MPI
from scipy.spatial.transform import Rotation

import firedrake_poroshell as ps
from firedrake_poroshell.meshing.gmsh_session import gmsh_model

TURN = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()


def panels(path, segments, width=1.0, cells=(4, 2), seed=0, place=lambda points: points):
    """Flat panels along y over some segments of the (x, z) plane, numbered and wound at random."""
    triangles = []
    for start, end in np.array(segments, dtype=float):
        along, across = np.meshgrid(np.linspace(0, 1, cells[0] + 1), np.linspace(0, width, cells[1] + 1), indexing="ij")
        x, z = np.moveaxis(start + along[..., None] * (end - start), 2, 0)
        grid = np.stack([x, across, z], axis=2)
        a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
        triangles += [np.stack(corners, axis=2).reshape(-1, 3, 3) for corners in ((a, b, c), (a, c, d))]
    points, numbers = np.unique(np.concatenate(triangles).reshape(-1, 3).round(13) + 0.0, axis=0, return_inverse=True)
    random = np.random.default_rng(seed)
    order = random.permutation(len(points))
    shuffled = random.permuted(random.permutation(np.argsort(order)[numbers.reshape(-1, 3)]), axis=1)
    if MPI.COMM_WORLD.rank == 0:
        meshio.write_points_cells(path.with_suffix(".vtu"), place(points[order]), [("triangle", shuffled)])
    MPI.COMM_WORLD.barrier()
    return ps.Midsurface.from_mesh(ps.read_mesh(path.with_suffix(".vtu")))


def curved(path, build, size):
    """The second-order surface mesh of what `build(occ)` makes."""
    if MPI.COMM_WORLD.rank == 0:
        with gmsh_model() as occ:
            build(occ)
            occ.synchronize()
            gmsh.option.setNumber("Mesh.MeshSizeMin", size)
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            gmsh.model.mesh.generate(2)
            gmsh.model.mesh.setOrder(2)
            gmsh.write(str(path.with_suffix(".msh")))
    MPI.COMM_WORLD.barrier()
    return ps.Midsurface.from_mesh(ps.read_mesh(path.with_suffix(".msh")))


def at(axis, value):
    """The boundary edges in a coordinate plane."""
    return lambda x, y, z: abs((x, y, z)["xyz".index(axis)] - value) < 1e-9
