"""Cell measures whose integrals do not depend on how the mesh is numbered."""

import firedrake as fd
import ufl


def cell_measure(mesh: fd.MeshGeometry, degree: int) -> ufl.Measure:
    """On tetrahedra, FIAT's rules of degrees 3 and 4 favour some corners, and that of degree 5 does not.

    On curved cells that would make a result change with the number of ranks, in its sixth digit.
    """
    return fd.dx(domain=mesh, degree=5 if mesh.ufl_cell() == fd.tetrahedron and degree in (3, 4) else degree)
