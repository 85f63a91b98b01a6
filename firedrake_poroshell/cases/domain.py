"""A case's meshes, and the faces that it names."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..geometry.caps import find_caps
from ..geometry.entities import cells_per_facet
from ..geometry.groups import Groups
from ..geometry.midsurface import Midsurface
from ..geometry.names import boundary_facets, groups_left_out, select
from ..geometry.reader import read_mesh
from ..geometry.submeshes import subdomain
from ..meshing.scans.vessel import mesh_vessel
from ..models.fluids.rest import REST
from ..parallel import anywhere
from .format.rules import within
from .format.schema import Description, Fluid, Mesh, OfRadius
from .format.tables import Fault, Key, Where, at, dotted
from .format.units import Units
from .ranks import on_first_rank


@dataclass
class Domain:
    """The whole mesh, that of each fluid by its table's name, and the wall's surface."""

    mesh: fd.MeshGeometry
    fluids: dict[str, fd.MeshGeometry]
    surface: Midsurface | None


def require_files(case: Description) -> None:
    for key, value in within(case):
        for path in value if isinstance(value, list) else [value]:
            if isinstance(path, Path) and not on_first_rank(path.exists):
                raise Fault(key, f"There is no file {path}.")


def load_mesh(table: Mesh, cells: Where | None = None) -> fd.MeshGeometry:
    """The file's own, or with a size a new one of its surface or of some of its `cells`."""
    units, size = Units(table.units), table.size
    with at("mesh", "file"):
        if size is None:
            return read_mesh(table.file, ids=table.ids or None, facets=table.facets or None)
        if isinstance(cells, list):
            raise ValueError("Only one region can be meshed again, so fluid.cells must not be a list.")
        edge = partial(share_of_radius, size, units) if isinstance(size, OfRadius) else units(size)
        return mesh_vessel(table.file, size=edge, layers=table.layers, extensions=table.extensions, region=cells)


def mesh_of(case: Description) -> fd.MeshGeometry:
    return load_mesh(case.mesh, case.fluid.cells if case.fluid else None)


def share_of_radius(share: OfRadius, units: Units, radius: Any) -> Any:
    return np.maximum(share.of_radius * radius, units(share.at_least) if share.at_least else 0)


def name_caps(mesh: fd.MeshGeometry) -> list[str]:
    """Call the faces "wall", "cap_1", ... from the largest, whatever those names meant before."""
    wall, caps = find_caps(mesh)
    groups, names = Groups(mesh, 2), ["wall", *(f"cap_{number}" for number in range(1, len(caps) + 1))]
    ids = [groups.catalogue.find(face) if isinstance(face, str) else (face,) for face in (wall, *caps)]
    groups.catalogue.names.update({name: found for name, found in zip(names, ids, strict=True) if found})
    return names[1:]


def domain_of(case: Description, mesh: fd.MeshGeometry) -> Domain:
    fluids = {}
    for name, fluid in case.fluids().items():
        if mesh.topological_dimension != 3:
            raise Fault(("mesh", "file"), "A fluid needs a volume. To fill this surface with cells, give a size.")
        if fluid.cells is None and len(regions := Groups(mesh, 3).public_ids) > 1:
            raise Fault((name, "cells"), f"The mesh has the regions {regions}, so say which are this fluid.")
        with at(name, "cells"):
            fluids[name] = mesh if fluid.cells is None or case.mesh.size else subdomain(mesh, fluid.cells)
        if case.mesh.find_caps:
            with at("mesh", "find_caps"):
                name_caps(fluids[name])
        _require_one_condition_on_each_face(fluids[name], name, fluid, case.wall.face if case.wall else None)
    surface = None
    if case.wall:
        with at("wall", "face"):
            if mesh.topological_dimension < 3:
                surface = Midsurface.from_mesh(mesh if case.wall.face is None else subdomain(mesh, case.wall.face))
            elif case.wall.face is None:
                raise ValueError("The mesh is a volume, so say which of its faces are the wall.")
            else:
                surface = Midsurface.from_boundary(fluids.get("fluid", mesh), case.wall.face)
        for number, support in enumerate(case.wall.supports):
            with at("wall", "supports", number, "edge"):
                select(surface.mesh, 1, support.edge)
    return Domain(mesh, fluids, surface)


def _require_one_condition_on_each_face(mesh: fd.MeshGeometry, name: str, fluid: Fluid, wall: Where | None) -> None:
    """A forgotten face would be an opening at no pressure, and of two conditions one would be lost."""
    places: dict[Key, Where | None] = {("wall", "face"): wall}
    for kind in ("inlets", "outlets", "mirrors"):
        places |= {(name, kind, number, "face"): end.face for number, end in enumerate(getattr(fluid, kind))}
    if fluid.rigid != REST:
        places[name, "rigid"] = fluid.rigid
    covered: dict[Key, np.ndarray] = {}
    for key, where in places.items():
        if where is not None:
            with at(*key):
                facets = boundary_facets(mesh, [where])
                if not anywhere(mesh.comm, facets.any()):
                    raise ValueError(f"{where!r} is not on the boundary of the {name}.")
                for other, earlier in covered.items():
                    if anywhere(mesh.comm, (facets & earlier).any()):
                        raise ValueError(f"{where!r} overlaps {dotted(other)}. A face takes one condition.")
            covered[key] = facets
    given = [where for where in places.values() if where is not None]
    is_forgotten = (cells_per_facet(mesh) == 1) & ~boundary_facets(mesh, given)
    if fluid.rigid != REST and anywhere(mesh.comm, is_forgotten.any()):
        left = ", ".join(groups_left_out(mesh, given)) or "faces that have no name"
        raise Fault((name,), f'There is no condition on {left}. Add inlets or outlets, or write rigid = "{REST}".')
