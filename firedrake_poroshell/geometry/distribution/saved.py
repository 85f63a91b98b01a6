"""The file of `save_mesh`, of which each rank reads only a share. docs/meshes.md gives its format."""

import json
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...mesh_files.containers import hdf5_file
from ...mesh_files.contents import MeshFileError
from ...parallel import errors_on_all_ranks
from ...preconditioners.core.options import default_options
from ..entities import cell_entities, cell_values, point_count, scalar_element
from ..groups import Catalogue, catalogue
from ..smoothing.hierarchy import keep_vertex_offsets
from .partition import curved, distributed, migrated

FORMAT_VERSION = 1
HEADER, TOPOLOGY, TABLE = "poroshell_mesh", "topology", "points"
SAVED_LABELS = ("Cell Sets", "Face Sets", "Edge Sets", "Vertex Sets", "depth", "celltype")


@contextmanager
def _viewer(path: Path, mode: str, comm: MPI.Comm) -> Iterator[PETSc.Viewer]:
    # Only from version 3 on does PETSc read a topology in parallel.
    with chdir(path.parent), default_options("", {"dm_plex_view_hdf5_storage_version": "3.0.0"}):
        viewer = PETSc.ViewerHDF5().create(path.name, mode=mode, comm=comm)
        viewer.pushFormat(PETSc.Viewer.Format.HDF5_PETSC)
        try:
            yield viewer
        finally:
            viewer.popFormat()
            viewer.destroy()


def _table_dm(plex: PETSc.DMPlex, section: PETSc.Section) -> PETSc.DM:
    table_dm = PETSc.DMShell().create(comm=plex.comm)
    table_dm.setName(TABLE)
    table_dm.setPointSF(plex.getPointSF())
    table_dm.setLocalSection(section)
    return table_dm


def write_saved(path: Path, mesh: fd.MeshGeometry, offsets: np.ndarray | None) -> None:
    """Write a mesh, and its `vertex_offsets` if it has any. Collective."""
    element = scalar_element(mesh.coordinates.function_space())
    table, values = np.zeros((point_count(mesh), mesh.geometric_dimension)), cell_values(mesh.coordinates)
    for dimension in range(element.degree()):
        for local, (node,) in element.entity_dofs()[dimension].items():
            table[cell_entities(mesh, dimension)[:, local]] = values[:, node]
    table = table if offsets is None else np.hstack([table, offsets])

    plex, section = mesh.topology_dm.clone(), PETSc.Section().create(comm=mesh.comm)
    plex.setName(TOPOLOGY)
    for label in [plex.getLabelName(i) for i in range(plex.getNumLabels())]:
        if label not in SAVED_LABELS:
            plex.removeLabel(label)
    points = _node_points(plex, element.degree())
    section.setChart(*plex.getChart())
    for point in points:
        section.setDof(point, table.shape[1])
    section.setUp()
    table_dm, rows = _table_dm(plex, section), PETSc.Vec().createWithArray(table[points].ravel(), comm=PETSc.COMM_SELF)
    rows.setName(TABLE)
    with _viewer(path, "w", mesh.comm) as viewer:
        plex.topologyView(viewer)
        plex.labelsView(viewer)
        plex.coordinatesView(viewer)
        plex.sectionView(viewer, table_dm)
        plex.localVectorView(viewer, table_dm, rows)

    catalogues = [asdict(catalogue(mesh, dimension)) for dimension in range(mesh.topological_dimension + 1)]
    header = {"format_version": FORMAT_VERSION, "degree": element.degree(), "columns": table.shape[1]}
    with errors_on_all_ranks(mesh.comm):
        if mesh.comm.rank == 0:
            with hdf5_file(path) as written:
                header["checksum"] = written.checksum(HEADER)
            with h5py.File(path, "r+") as file:
                file[HEADER] = np.frombuffer(json.dumps(header | {"groups": catalogues}).encode(), dtype=np.uint8)


def _node_points(plex: PETSc.DMPlex, degree: int) -> np.ndarray:
    """The points that have a node of the coordinates, in ascending order."""
    return np.sort(np.concatenate([np.arange(*plex.getDepthStratum(dimension)) for dimension in range(degree)]))


def header_of(path: Path, comm: MPI.Comm) -> dict[str, Any] | None:
    """The checked header of a saved mesh. None for any other file, whose own reader then reports its faults."""
    header: dict[str, Any] | None = None
    checksum = None
    if comm.rank == 0 and path.suffix.lower() in (".h5", ".hdf5"):
        with suppress(OSError, MeshFileError), hdf5_file(path) as file:
            header = {} if HEADER in file.names else None
            header = dict(json.loads(file.read(HEADER).tobytes()))
            checksum = file.checksum(HEADER)
    header, checksum = comm.bcast((header, checksum))
    if header and header.get("format_version") != FORMAT_VERSION:
        raise ValueError(f"{path} is a saved mesh of version {header.get('format_version')}. Upgrade to read it.")
    # PETSc trusts what it reads.
    if header is not None and (checksum is None or header.get("checksum") != checksum):
        raise ValueError(f"Cannot read the mesh {path}: it has changed since save_mesh wrote it. Save it again.")
    return header


def load_saved(path: Path, header: dict[str, Any], comm: MPI.Comm, wall_weight: int) -> fd.MeshGeometry:
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setName(TOPOLOGY)
    with _viewer(path, "r", comm) as viewer:
        from_file = plex.topologyLoad(viewer)
        plex.labelsLoad(viewer, from_file)
        plex.coordinatesLoad(viewer, from_file)
        table_dm = _table_dm(plex, PETSc.Section().create(comm=comm))
        _, to_local = plex.sectionLoad(viewer, table_dm, from_file)
        points = _node_points(plex, header["degree"])
        rows = PETSc.Vec().createSeq(len(points) * header["columns"], comm=PETSc.COMM_SELF)
        rows.setName(TABLE)
        plex.localVectorLoad(viewer, table_dm, to_local, rows)
    table, size = np.zeros((plex.getChart()[1], header["columns"])), plex.getCoordinateDim()
    table[points] = rows.array_r.reshape(len(points), header["columns"])
    # The DMPlex's own coordinates miss what the user has done to the mesh's.
    vertices = plex.getCoordinatesLocal()
    vertices.array_w[:] = table[slice(*plex.getDepthStratum(0)), :size].ravel()
    plex.setCoordinatesLocal(vertices.copy())
    plex.setName(f"{fd.DEFAULT_MESH_NAME}_topology")

    mesh = distributed(plex, comm, wall_weight)
    table = migrated(mesh, table)
    if header["degree"] == 2:
        mesh = curved(mesh, table[:, :size])
    if header["columns"] > size:
        keep_vertex_offsets(mesh, table[:, :size], table[:, size:])
    for dimension, saved in enumerate(header["groups"]):
        names, ambiguous = saved["names"].items(), saved["ambiguous"].items()
        own = Catalogue({k: tuple(v) for k, v in names}, {int(k): v for k, v in ambiguous}, saved["unused_arrays"])
        vars(catalogue(mesh, dimension)).update(vars(own))
    return mesh
