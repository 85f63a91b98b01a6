"""Mesh files that the geometry tests write for themselves, and measurements on meshes."""

import inspect
import tempfile
import traceback
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np
from firedrake.petsc import garbage_cleanup

from firedrake_poroshell.geometry.names import cell_ids, facet_ids
from firedrake_poroshell.geometry.reader import read_mesh
from firedrake_poroshell.meshing.gmsh_session import gmsh_model
from firedrake_poroshell.parallel import errors_on_all_ranks

COMM = fd.COMM_WORLD
RADIUS, LENGTH = 0.5, 2.0


def read_written(write, name="sample.msh", **options):
    """Read the file that `write(path)` makes on rank 0. The other ranks' path does not exist."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / name
        with errors_on_all_ranks(COMM):
            if COMM.rank == 0:
                write(path)
        return read_mesh(path, **options)


@contextmanager
def gmsh_session(path, dimension, **options):
    """Mesh and save the model that the block builds. Keywords are Gmsh's `Mesh.` options."""
    with gmsh_model():
        partitions = options.pop("partitions", 0)
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        yield gmsh.model
        gmsh.model.mesh.generate(dimension)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(path))


def write_tube(path, **options):
    """A solid cylinder along z. Id 1 is used in three dimensions, and the faces "ends" are in two groups each."""
    with gmsh_session(path, 3, **{"MeshSizeMax": 0.4, "MeshSizeMin": 0.4, **options}) as model:
        model.occ.addCylinder(0, 0, 0, 0, 0, LENGTH, RADIUS)
        model.occ.addPoint(5, 5, 5)
        model.occ.synchronize()
        wall, top, bottom = 1, 2, 3
        ((_, top_ring),) = model.getBoundary([(2, top)], oriented=False)
        model.addPhysicalGroup(3, [1], 1, "blood")
        model.addPhysicalGroup(2, [bottom], 1, "entrée du tube")
        model.addPhysicalGroup(2, [top], 2, "outlet")
        model.addPhysicalGroup(2, [wall], 3, "2")
        model.addPhysicalGroup(2, [bottom, top], 4, "ends")
        model.addPhysicalGroup(2, [], 5, "empty")
        model.addPhysicalGroup(1, [top_ring], 1, "top ring")


def write_sphere(path, size=0.5, **options):
    with gmsh_session(path, 2, MeshSizeMin=size, MeshSizeMax=size, **options) as model:
        model.occ.addSphere(0, 0, 0, 1)
        model.occ.synchronize()


def msh_text(points, elements, names=()):
    """An MSH 2.2 file. Elements are (Gmsh type, group, nodes counted from 0); names are (dimension, id, name)."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    if names:
        lines += ["$PhysicalNames", len(names), *(f'{d} {i} "{name}"' for d, i, name in names), "$EndPhysicalNames"]
    lines += ["$Nodes", len(points)]
    lines += [f"{i + 1} " + " ".join(repr(float(x)) for x in point) for i, point in enumerate(points)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for i, (kind, group, nodes) in enumerate(elements):
        lines.append(f"{i + 1} {kind} 2 {group} 1 " + " ".join(str(node + 1) for node in nodes))
    return "\n".join(map(str, [*lines, "$EndElements", ""]))


def read_text(text, encoding="utf-8"):
    return read_written(lambda path: path.write_bytes(text.encode(encoding)))


def read_triangles(points, triangles, lines=(), names=()):
    """Lines are (group, nodes)."""
    elements = [(2, 0, nodes) for nodes in triangles] + [(1, group, nodes) for group, nodes in lines]
    return read_text(msh_text(points, elements, names))


def sheet(surface, m, n):
    """Points and triangles of `surface(u, v)` on the unit square, wound so that the normal is ∂u × ∂v."""
    points = np.array([surface(i / m, j / n) for i in range(m + 1) for j in range(n + 1)], dtype=float)
    corners = [i * (n + 1) + j for i in range(m) for j in range(n)]
    return points, np.array([t for a in corners for t in [(a, a + n + 1, a + n + 2), (a, a + n + 2, a + 1)]])


def weld(*sheets):
    """One surface from several sheets, joined where their points coincide."""
    points = np.concatenate([points for points, _ in sheets])
    starts = np.cumsum([0] + [len(points) for points, _ in sheets])
    triangles = np.concatenate([triangles + start for (_, triangles), start in zip(sheets, starts, strict=False)])
    _, first, rows = np.unique(points.round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
    return points[first], rows.ravel()[triangles]


def tee():
    """Three unit squares that meet along the x axis."""
    wings = [(1, 0), (-1, 0), (0, 1)]
    return weld(*(sheet(lambda u, v, a=a, b=b: (u, a * v, b * v), 4, 3) for a, b in wings))


def scrambled(points, triangles, flipped_share, seed=0):
    """The same surface, renumbered, with a share of its triangles wound the other way."""
    random = np.random.default_rng(seed)
    order = random.permutation(len(points))
    triangles = np.argsort(order)[random.permutation(triangles)]
    count = round(flipped_share * len(triangles))
    triangles[:count] = triangles[:count, ::-1]
    return points[order], triangles


def size(mesh, where=None):
    """The volume or area of cells."""
    return fd.assemble(1 * fd.dx("everywhere" if where is None else cell_ids(mesh, where), domain=mesh, degree=6))


def facet_size(mesh, where):
    return fd.assemble(1 * fd.ds(facet_ids(mesh, where), domain=mesh, degree=6))


def normal(mesh, signs):
    jacobian = fd.Jacobian(mesh)
    vector = fd.cross(jacobian[:, 0], jacobian[:, 1])
    return signs * vector / fd.sqrt(fd.dot(vector, vector))


def everywhere(condition):
    return COMM.allreduce(not np.all(condition)) == 0


def run_collectively(modules, folder):
    """Run the tests of some modules in this launch of mpiexec. The only fixture that they may take is the folder."""
    for module in modules:
        for name, test in vars(module).items():
            if name.startswith("test_"):
                try:
                    test(*[folder for _ in inspect.signature(test).parameters])
                except BaseException:
                    # The other ranks would wait for this one for ever.
                    traceback.print_exc()
                    COMM.Abort(1)
                # PETSc frees parallel objects only when all ranks ask together.
                garbage_cleanup(COMM)
