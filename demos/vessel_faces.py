"""Which faces of a user's mesh are the vessel demo's wall, inlet and outlets."""

import re

import firedrake as fd
from firedrake.petsc import PETSc

import firedrake_poroshell as ps


def places(mesh, words, look_up=ps.facet_ids):
    """A word of digits is a name if the mesh has that name, and otherwise an id."""
    return [int(word) if re.fullmatch(r"-?\d+", word) and not has(mesh, word, look_up) else word for word in words]


def has(mesh, name, look_up=ps.facet_ids):
    try:
        look_up(mesh, name)
    except ValueError:
        return False
    return True


def area(mesh, where):
    return fd.assemble(1 * fd.ds(ps.facet_ids(mesh, where), domain=mesh, degree=5))


def overlaps(mesh, one, other):
    return area(mesh, [one, other]) < area(mesh, other) + area(mesh, one) / 2


def choose_faces(mesh, args):
    """The wall, the inlet and the outlets, each as a list."""
    wall, inlet = (
        places(mesh, getattr(args, name) or ([name] if has(mesh, name) and not args.find_caps else []))
        for name in ("wall", "inlet")
    )
    outlets = places(mesh, args.outlets or [])
    if wall and inlet and (outlets or not (args.is_heartbeat or args.find_caps)):
        return wall, inlet, outlets
    rest, caps = ps.find_caps(mesh)
    if wall and not args.wall and all(overlaps(mesh, cap, wall) for cap in caps):
        # Some tools call the whole skin the wall.
        wall = []
    given = wall + inlet + outlets
    caps = [cap for cap in caps if not (given and overlaps(mesh, cap, given))]
    if not inlet:
        if not caps:
            raise ValueError("No cap is left to be the inlet. Name it with --inlet.")
        inlet = [cap for cap in caps if re.search(r"inlet|inflow|(^|_)in$", str(cap).lower())][:1] or caps[:1]
    wall, outlets = wall or [rest], outlets or [cap for cap in caps if cap not in inlet]
    PETSc.Sys.Print(f"Wall: {', '.join(map(str, wall))}. Choose other faces with --wall, --inlet and --outlets.")
    for role, cap in [("Inlet", inlet), *(("Outlet", [outlet]) for outlet in outlets)]:
        size, ds = area(mesh, cap), fd.ds(ps.facet_ids(mesh, cap), domain=mesh, degree=5)
        centre = ", ".join(f"{fd.assemble(x * ds) / size:.3g}" for x in fd.SpatialCoordinate(mesh))
        PETSc.Sys.Print(f"{role}: {', '.join(map(str, cap))}, of radius {(size / fd.pi) ** 0.5:.3g}, at ({centre})")
    return wall, inlet, outlets
