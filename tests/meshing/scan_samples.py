"""Surfaces with known measures, and measures of a mesh that use none of the mesher's code."""

import warnings

import firedrake as fd
import meshio
import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersCore import vtkFlyingEdges3D

import firedrake_poroshell as ps


def lathe(profile, around=96, rings=1):
    """The surface that a polyline of (radius, z) sweeps round the z axis. A radius of 0 closes it."""
    steps = np.linspace(0, len(profile) - 1, rings * (len(profile) - 1) + 1)
    r, z = (np.interp(steps, np.arange(len(profile)), column) for column in np.transpose(profile))
    angles = np.linspace(0, 2 * np.pi, around, endpoint=False)
    points = np.stack([np.outer(r, np.cos(angles)), np.outer(r, np.sin(angles)), np.outer(z, np.ones(around))], axis=2)
    i = np.arange(around * len(r)).reshape(-1, around)
    j = np.roll(i, -1, axis=1)
    halves = (i[:-1], j[:-1], j[1:]), (i[:-1], j[1:], i[1:])
    return points.reshape(-1, 3), np.vstack([np.stack(half, axis=2).reshape(-1, 3) for half in halves])


def segmented(rods, low, high, voxel, noise=0.0, binary=False):
    """Marching cubes on rods (start, end, radius), round at the start and flat at the end. Noise is in voxels."""
    x = np.stack(np.meshgrid(*(np.arange(a, b, voxel) for a, b in zip(low, high, strict=True)), indexing="ij"), axis=3)
    values = np.inf
    for start, end, radius in rods:
        length = np.linalg.norm(axis := np.subtract(end, start))
        along = (x - start) @ axis / length
        distances = np.linalg.norm(x - start - along.clip(0)[..., None] * axis / length, axis=3)
        values = np.minimum(values, np.maximum(distances - radius, along - length))
    speckle = gaussian_filter(np.random.default_rng(0).normal(size=values.shape), 0.7)
    values += noise * voxel * speckle / speckle.std()
    image, cubes = vtkImageData(), vtkFlyingEdges3D()
    image.SetDimensions(*values.shape)
    image.SetSpacing(voxel, voxel, voxel)
    image.SetOrigin(*low)
    image.GetPointData().SetScalars(numpy_to_vtk((np.sign(values) if binary else values).ravel("F"), deep=True))
    cubes.SetInputData(image)
    cubes.SetValue(0, 0)
    cubes.Update()
    points, cells = cubes.GetOutput().GetPoints().GetData(), cubes.GetOutput().GetPolys().GetConnectivityArray()
    return vtk_to_numpy(points).astype(float), vtk_to_numpy(cells).reshape(-1, 3).astype(int)


def enclosed(points, triangles):
    return abs(np.linalg.det(points[triangles]).sum()) / 6


def written(path, points, triangles):
    if MPI.COMM_WORLD.rank == 0:
        with np.errstate(invalid="ignore"):  # STL has normals, which a triangle with no area lacks.
            meshio.write(path, meshio.Mesh(points, [("triangle", triangles.astype(np.int32))]))
    MPI.COMM_WORLD.barrier()
    return path


def meshed(path, **options):
    """The mesh, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mesh = ps.mesh_vessel(path, **options)
    return mesh, "\n".join(str(item.message) for item in caught if item.category is ps.FileWarning)


def corners(mesh):
    return mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]


def volume(mesh):
    """Overlapping cells would count twice."""
    return mesh.comm.allreduce(np.abs(np.linalg.det(np.diff(corners(mesh), axis=1))).sum() / 6)


def face_points(mesh, where):
    nodes = fd.DirichletBC(mesh.coordinates.function_space(), 0, ps.facet_ids(mesh, where)).nodes
    return np.vstack(mesh.comm.allgather(mesh.coordinates.dat.data_ro_with_halos[nodes]))
