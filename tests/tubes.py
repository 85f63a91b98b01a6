"""The permeable tube that most tests of the fluid and shell share, so that they share its compiled forms too."""

import firedrake as fd
import gmsh
import numpy as np
from format_samples import TETRAHEDRON, TRIANGLE, WEDGE, vtk_data, write_vtk
from vessel_cases import differences

import firedrake_poroshell as ps
from firedrake_poroshell.mesh_files.loading import load
from firedrake_poroshell.meshing import vessel_meshes

THICKNESS, YOUNG, VISCOSITY, PERMEABILITY = 0.05, 1e4, 0.035, 1e-6


def tube_file(folder, size, length=4.0, turn=None, scale=1.0):
    """A tube of radius 1 along z, then turned and scaled node by node."""
    path = vessel_meshes.write(folder / f"tube-{size}-{length}-{scale}.msh", vessel_meshes.tube(1, length), size)
    if fd.COMM_WORLD.rank == 0 and (turn is not None or scale != 1):
        with vessel_meshes.gmsh_model():
            gmsh.open(str(path))
            matrix = scale * (np.eye(3) if turn is None else turn)
            gmsh.model.mesh.affineTransform(np.column_stack([matrix, np.zeros(3)]).ravel())
            gmsh.write(str(path))
    fd.COMM_WORLD.barrier()
    return path


def flat_tube(folder, size, length=4.0):
    return vessel_meshes.write(folder / "flat.msh", vessel_meshes.tube(1, length), size, order=1)


def layered_tube(folder, size, depths=(0.03, 0.01, 0.003, 0)):
    """As VMTK meshes it, with thin prisms under the wall, which is id 1."""
    core_file, path = flat_tube(folder, size), folder / "layered.vtu"
    if fd.COMM_WORLD.rank == 0:
        core = load(core_file)[0]
        skin, triangles = np.unique(core.lower_groups[2, 3], return_inverse=True)
        points = [core.vertices * (1 - depths[0], 1 - depths[0], 1)]
        points += [core.vertices[skin] * (1 - depth, 1 - depth, 1) for depth in depths[1:]]
        levels = [skin, *(len(core.vertices) + np.arange(len(skin)) + i * len(skin) for i in range(len(depths) - 1))]
        sheets = np.array(levels)[:, triangles.reshape(-1, 3)]
        prisms = np.concatenate([sheets[:-1], sheets[1:]], axis=2).reshape(-1, 6)
        cells = [(TETRAHEDRON, core.cells), (WEDGE, prisms), (TRIANGLE, sheets[-1])]
        ids = np.repeat([0, 1], [len(core.cells) + len(prisms), len(sheets[-1])])
        write_vtk(path, vtk_data(np.vstack(points), cells, {"CellEntityIds": ids}))
    fd.COMM_WORLD.barrier()
    return path


def vessel(
    mesh,
    bcs,
    *,
    wall="wall",
    shell_type=ps.NaghdiShell,
    supports=("on_boundary",),
    thickness=THICKNESS,
    young=YOUNG,
    poisson=0.3,
    viscosity=VISCOSITY,
    permeability=PERMEABILITY,
    storage=1e-5,
    closure="plane_stress",
    outer=None,
    **interface,
):
    surface = ps.Midsurface.from_boundary(mesh, wall)
    shell = shell_type(surface, thickness, ps.Elastic(young, poisson), bcs=[ps.Clamped(where) for where in supports])
    pores = ps.Pores(biot=0.8, storage=storage, permeability=permeability, viscosity=viscosity)
    porous = ps.BiotShell(shell, pores, outer=outer or ps.Drained(), closure=closure)
    return ps.StokesBiotShell(ps.Stokes(mesh, viscosity, bcs), porous, **interface)


def pressures(inlet, outlet):
    return [ps.Pressure("inlet", inlet), ps.Pressure("outlet", outlet)]


def largest_difference(state, reference):
    return max(differences(state, reference).values())
