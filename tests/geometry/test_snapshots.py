"""What a mesh was made from."""

import firedrake as fd

from firedrake_poroshell.geometry.snapshots import note_origin, origins_of


def test_meshes_on_two_communicators_are_kept_apart():
    """Firedrake numbers them by communicator, so they compare as equal. Mixing them up left ranks waiting."""
    one, other = (fd.UnitSquareMesh(1, 1, comm=fd.COMM_SELF.Dup()) for _ in range(2))
    note_origin(one, fd.UnitSquareMesh(1, 1, comm=one.comm))
    assert (len(origins_of(one)), len(origins_of(other))) == (1, 0)
