"""For scripts: their flags beside PETSc's, and the parts of a vessel that a user names with them."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence

import firedrake as fd
from firedrake.petsc import PETSc

from .geometry.caps import find_caps
from .geometry.names import cell_ids, facet_ids
from .geometry.submeshes import subdomain
from .meshing.faces import area_of, radius_and_centre

__all__ = ["choose_vessel", "parse", "parser_for"]


def parser_for(docstring: str) -> argparse.ArgumentParser:
    """A parser whose --help shows a script's `docstring` with its line breaks."""
    return argparse.ArgumentParser(description=docstring, formatter_class=argparse.RawDescriptionHelpFormatter)


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None = None) -> argparse.Namespace:
    """The arguments of a `parser`, from `argv` or else the command line. Flags with one dash go to PETSc.

    An unknown or shortened flag with two dashes exits with the parser's usage message.
    """
    parser.allow_abbrev = False
    arguments, others = parser.parse_known_args(argv)
    if misspelt := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown argument {misspelt[0]} (PETSc's options start with one dash)")
    # PETSc has read the whole command line, and would warn that it did not use the script's flags.
    for word in sys.argv[1:]:
        if word.startswith("--") and len(word) > 2:
            PETSc.Options().delValue(word)
    if argv is not None:
        PETSc.Options().insertString(" ".join(others))
    return arguments


def choose_vessel(mesh: fd.MeshGeometry, flags: argparse.Namespace, *, needs_outlets: bool = True) -> tuple:
    """The fluid's mesh, and lists of the names or ids of its wall, its inlet and its outlets. Collective.

    Faces that are not given are those called "wall" and "inlet", or else come from `find_caps`, and are then printed.

    Args:
        mesh: The vessel, with or without a solid round it.
        flags: Any of `fluid` (cells), `wall`, `inlet` and `outlets`, as lists of words. Digits are an id unless the
            mesh has that name. If `find_caps` is true, the names "wall" and "inlet" are ignored.
        needs_outlets: If false, no outlets are sought when the wall and the inlet are known.

    Raises:
        ValueError: If a word is not in the mesh, or the caps or the inlet cannot be found.
    """
    words, is_by_creases = vars(flags), getattr(flags, "find_caps", False)
    if words.get("fluid"):
        mesh = subdomain(mesh, _groups(mesh, words["fluid"], cell_ids))
    elif len(ids := set(mesh.comm.allreduce(mesh.topology_dm.getLabelIdIS("Cell Sets").indices.tolist()))) > 1:
        PETSc.Sys.Print(f"Warning: the regions {sorted(ids)} are all taken as fluid. If one is solid, add --fluid.")
    named = {name: [name] for name in ("wall", "inlet") if not is_by_creases and _has(mesh, name)}
    wall, inlet, outlets = (_groups(mesh, words.get(k) or named.get(k, [])) for k in ("wall", "inlet", "outlets"))
    if wall and inlet and (outlets or not (needs_outlets or is_by_creases)):
        return mesh, wall, inlet, outlets

    def lies_in(cap: int | str, faces: list) -> bool:
        return area_of(mesh, [cap, faces]) < area_of(mesh, faces) + area_of(mesh, cap) / 2

    rest, caps = find_caps(mesh)
    if wall and not words.get("wall") and all(lies_in(cap, wall) for cap in caps):
        wall = []  # Some tools call the whole skin the wall.
    if given := wall + inlet + outlets:
        caps = [cap for cap in caps if not lies_in(cap, given)]
    inlet = inlet or [cap for cap in caps if re.search(r"inlet|inflow|(^|_)in$", str(cap).lower())][:1] or caps[:1]
    if not inlet:
        raise ValueError("No cap is left to be the inlet. Name it with --inlet.")
    wall, outlets = wall or [rest], outlets or [cap for cap in caps if cap not in inlet]
    PETSc.Sys.Print(f"Wall: {', '.join(map(str, wall))}. Choose other faces with --wall, --inlet and --outlets.")
    for role, faces in [("Inlet", inlet), *(("Outlet", [outlet]) for outlet in outlets)]:
        radius, centre = radius_and_centre(mesh, faces)
        place = ", ".join(f"{x:.3g}" for x in centre)
        PETSc.Sys.Print(f"{role}: {', '.join(map(str, faces))}, of radius {radius:.3g}, at ({place})")
    return mesh, wall, inlet, outlets


def _groups(mesh: fd.MeshGeometry, words: Sequence[str], look_up: Callable = facet_ids) -> list[int | str]:
    return [int(word) if re.fullmatch(r"-?\d+", word) and not _has(mesh, word, look_up) else word for word in words]


def _has(mesh: fd.MeshGeometry, name: str, look_up: Callable = facet_ids) -> bool:
    try:
        return bool(look_up(mesh, name))
    except ValueError:
        return False
