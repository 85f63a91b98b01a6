"""`poroshell init`: a case that runs as it is, from a surface, a mesh or another code's case."""

import re
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..geometry.caps import find_caps
from ..geometry.groups import Groups, readable
from ..geometry.submeshes import subdomain
from ..meshing.faces import radius_and_centre
from ..warning_classes import ModelWarning, warn
from .case import blaming, require_new, write_case
from .domain import load_mesh, name_caps
from .format.rules import verify
from .format.schema import Description, Mesh
from .format.tables import Key
from .format.units import NUMBER, Units
from .ranks import on_first_rank, say
from .sv_multiphysics import Conversion, is_solver_file

SURFACES = (".stl", ".vtp", ".ply", ".obj")
HEADING = [
    "A case for poroshell. `poroshell check` finds its faults, and `poroshell run` solves it.",
    'A value has its unit, in quotes: "16 kPa" and "120 mmHg" both do. docs/cases.md lists every key.',
]
ADVICE = [
    "The values are those of a healthy adult's artery, scaled to this inlet. Replace them with your own.",
    'For a rigid wall, delete the tables that start with "wall", and write rigid = "rest" under [fluid].',
]


def init(
    source: Path,
    output: Path,
    units: str | None,
    size: str | None,
    wall: str | None,
    cells: str | None,
    overwrite: bool,
) -> None:
    on_first_rank(lambda: require_new(output, overwrite))
    notes: dict[Key, str] = {}
    with blaming(None):
        if on_first_rank(lambda: is_solver_file(source)):
            if size or wall or cells:
                raise ValueError(f"{source} has its own mesh and wall, so it takes no --size, --wall or --fluid.")
            conversion = Conversion(source, units)
            tables, title = conversion.tables, source.resolve().parent.name
            remarks = [f"From {source.name}, with these differences:", *(f"- {line}" for line in conversion.remarks)]
            say("\n".join(remarks))
        else:
            tables, title, remarks = _artery(source, units, size, wall or "porous", cells, notes), source.stem, ADVICE
        verify(case := Description.model_validate({"title": title} | tables))
    write_case(case, output, overwrite, [*HEADING, *remarks[: 1 if wall == "rigid" else None], ""], notes)
    say(f"Wrote {output}. Look at its values, and then: poroshell run {output}")


def _artery(source: Path, length: str | None, size: str | None, kind: str, cells: Any, notes: dict[Key, str]) -> dict:
    if length is None:
        raise ValueError(f"{source} does not say what its lengths are in. Give that with --units, such as --units mm.")
    table: dict[str, Any] = {"file": source, "units": length}
    if size or Path(source.name.lower().removesuffix(".gz")).suffix in SURFACES:
        edge = f"{size} {length}" if re.fullmatch(NUMBER, size or "") else size
        table |= {"size": edge or {"of_radius": 0.4}, "layers": 2, "extensions": 0}
    cells = int(cells) if cells and cells.isdecimal() else cells
    mesh, units = load_mesh(Mesh(**table), cells), Units(length)
    if mesh.topological_dimension < 3:
        raise ValueError(f"{source} is a surface. Give the size of the cells that are to fill it, with --size.")
    if "size" in table:
        wall, caps = "wall", sorted(Groups(mesh, 2).catalogue.names.keys() - {"wall"}, key=lambda name: int(name[4:]))
    else:
        mesh = _lumen(mesh, cells)
        wall, caps = _faces(mesh, table)
    if len(caps) < 2:
        raise ValueError(f"{source} has {len(caps)} open or flat end(s), and a flow needs two. Cut its ends off.")
    is_named = [bool(re.search(r"inlet|inflow|(^|_)in$", str(cap).lower())) for cap in caps]
    caps.insert(0, caps.pop(int(np.argmax(is_named))))
    radii = []
    for number, cap in enumerate(caps):
        radius, centre = radius_and_centre(mesh, cap)
        point = ", ".join(f"{x:.4g}" for x in centre.round(9) + 0)
        place = f"of radius {units.written(radius, 'mm')}, at ({point}) {length}"
        notes["fluid", "outlets" if number else "inlets", max(number - 1, 0), "face"] = place
        say(f"{'Outlet' if number else 'Inlet'}: {cap}, {place}")
        radii.append(radius)
    if not any(is_named):
        notes["fluid", "inlets", 0] = "the largest cap; if that is an outlet, swap the two names"
    if not 0.05 < radii[0] / units.one("mm") < 30:
        message = f"The inlet's radius is {units.written(radii[0], 'mm')}, which is no artery's. Look at --units."
        warn(message, ModelWarning)
    fluid = _blood(caps, np.array(radii), units, notes) | {"cells": cells, "rigid": wall if kind == "rigid" else None}
    time = {"period": "1 s", "ramp": "50 ms", "tolerance": 0.05}
    shell = None if kind == "rigid" else _wall(wall, kind, radii[0], units, notes)
    return {"mesh": table, "fluid": fluid, "wall": shell, "time": time}


def _lumen(mesh: fd.MeshGeometry, cells: Any) -> fd.MeshGeometry:
    groups = Groups(mesh, 3)
    if cells is None and len(groups.public_ids) > 1:
        regions = ", ".join(map(str, groups.catalogue.names or groups.public_ids))
        raise ValueError(f"The mesh has the regions {regions}. Say which is the lumen with --fluid.")
    return mesh if cells is None else subdomain(mesh, cells)


def _faces(mesh: fd.MeshGeometry, table: dict[str, Any]) -> tuple[Any, list[Any]]:
    """By the file's own names or ids, where it has them."""
    known = Groups(mesh, 2).public_ids
    wall, caps = find_caps(mesh)
    faces = [readable(face) if isinstance(face, str) else face for face in (wall, *caps)]
    if not all(isinstance(face, str) or face in known for face in faces):
        table["find_caps"], usual = True, ["wall", *name_caps(mesh)]
        faces = [f if isinstance(f, str) and f not in usual else name for f, name in zip(faces, usual, strict=True)]
    return faces[0], faces[1:]


def _blood(caps: list[Any], radii: np.ndarray, units: Units, notes: dict[Key, str]) -> dict[str, Any]:
    notes["fluid",] = "blood"
    notes["fluid", "inlets", 0, "flow"] = 'a made-up pulse of 0.23 m/s; or {file = "inflow.csv", units = "mL/s"}'
    notes["fluid", "inlets", 0, "profile"] = 'that of a pulse in a long duct; or "poiseuille" or "plug"'
    flow = {"pulse": "carotid", "mean": units.written(0.23 * units.one("m/s") * np.pi * radii[0] ** 2, "mL/s")}
    shares = [float(f"{share:.3g}") for share in radii[1:] ** 3 / (radii[1:] ** 3).sum()]
    return {
        "viscosity": "3.5 mPa s",
        "density": "1060 kg/m^3",
        "inlets": [{"face": caps[0], "flow": flow, "profile": "womersley"}],
        "outlets": [{"face": cap, "share": share} for cap, share in zip(caps[1:], shares, strict=True)],
        "tuning": {"systolic": "120 mmHg", "diastolic": "80 mmHg", "method": "circuit"},
    }


def _wall(face: Any, kind: str, radius: float, units: Units, notes: dict[Key, str]) -> dict[str, Any]:
    thickness = max(radius / 6, min(0.3 * units.one("mm"), radius / 4))
    tissue = 0.1 * 2 * units.one("MPa") * thickness / radius**2
    notes["wall", "thickness"] = "a sixth of the radius, or more in a small artery; or {of_radius = 0.15}"
    notes["wall", "tissue", "stiffness"] = "a tenth of the stiffness of the wall's own hoop"
    pores = {"biot": 0.8, "storage": "4e-10 1/Pa", "permeability": "1e-18 m^2", "viscosity": "1.2 mPa s"}
    return {
        "face": face,
        "thickness": units.written(thickness, "mm", 2),
        "prestress": "93 mmHg",
        "material": {"young": "2 MPa", "poisson": 0.3, "density": "1060 kg/m^3"},
        "pores": pores | {"outer_pressure": "0 mmHg"} if kind == "porous" else None,
        "tissue": {
            "stiffness": units.written(tissue, "kPa/mm", 2),
            "damping": units.written(tissue / 100, "Pa s/mm", 2),
        },
        "supports": [{"edge": "on_boundary", "kind": "clamped"}],
    }
