"""The hybrid element's strains from UFL's own derivatives, as a check on the package's cell matrices."""

import firedrake as fd
import ufl

from firedrake_poroshell.geometry.quadrature import EDGE_VECTORS, custom_scheme, rim_rule


def rim_measure(mesh, points_per_edge):
    """A cell measure whose points lie on the cell's own three edges, each of weight 1.

    Facet integrals cannot serve: they assume two cells on an edge, and a junction has more.
    """
    rule = custom_scheme(f"rim {points_per_edge}", *rim_rule(points_per_edge))
    return fd.dx(domain=mesh, degree=2 * points_per_edge - 1, scheme=rule)


def on_edge(mesh):
    """At a point of the rim, 1 for the edge that it lies on and 0 for the others."""
    xi, eta = ufl.classes.CellCoordinate(mesh)
    return fd.as_vector([fd.conditional(height < 1e-10, 1.0, 0.0) for height in (1 - xi - eta, xi, eta)])


class StrainForms:
    def __init__(self, shell):
        element, mesh = shell.element, shell.mesh
        self.shell, self.surface, self.shears, self.dx = shell, shell.surface, shell.shears, shell.dx
        self.degree, self.position, self._jacobian = element.degree, element.position, fd.Jacobian(mesh)
        basis = fd.grad(self.position) * self._jacobian
        area_vector = fd.cross(basis[:, 0], basis[:, 1])
        self._area = fd.sqrt(fd.dot(area_vector, area_vector))
        self._normal = self.surface.signs * area_vector / self._area
        self._dual_basis = basis * fd.inv(basis.T * basis)
        self._edges = [self._jacobian * fd.as_vector(vector) for vector in EDGE_VECTORS.tolist()]
        self._per_reference_area = 1 / abs(ufl.JacobianDeterminant(mesh))
        self._rim = rim_measure(mesh, self.degree + 1)

    def _slope(self, u):
        return self._dual_basis * fd.dot(self._normal, fd.grad(u) * self._jacobian)

    def membrane_rosette(self, rosettes):
        """Each extension keeps its moments along its own edge, and those of one degree less over the cell."""
        test, u, mesh = fd.TestFunction(rosettes), self.shell.trial["displacement"], self.surface.mesh
        # A derivative across edge i reaches every polynomial of one degree less.
        inner_test = fd.as_vector([fd.dot(fd.grad(test[i]), self._edges[i - 1]) for i in range(3)])

        def moments(rosette):
            rosette = self._per_reference_area * rosette
            form = fd.dot(fd.elem_mult(on_edge(mesh), rosette), test) * self._rim
            exact = fd.dx(domain=mesh, degree=max(3 * self.degree - 4, 0))
            return form + fd.dot(rosette, inner_test) * exact if self.degree > 1 else form

        extensions = fd.as_vector([fd.dot(fd.grad(self.position) * t, fd.grad(u) * t) for t in self._edges])
        return moments(fd.TrialFunction(rosettes)), {"displacement": moments(extensions)}

    def bending_rosette(self, rosettes):
        """χ inside the cell, plus the angle by which the cell's rim turns against the edge's own rotation."""
        test, trial, mesh = fd.TestFunction(rosettes), self.shell.trial, self.surface.mesh
        weight = self._per_reference_area / self._area

        def inside(extension):
            return weight * fd.dot(fd.as_vector(extension), test) * self.dx

        edge = self._jacobian * fd.dot(on_edge(mesh), fd.as_matrix(EDGE_VECTORS.tolist()))
        tangent = fd.grad(self.position) * edge
        conormal = fd.cross(tangent, self._normal)
        moment = fd.dot(fd.as_vector([1, 1, 1]) - on_edge(mesh), test) / fd.dot(tangent, tangent)

        def rim(angle):
            return self._per_reference_area * self.surface.signs * moment * angle * self._rim

        def second_derivative(f, t):
            return fd.dot(fd.dot(fd.grad(fd.grad(f)), t), t)

        u = trial["displacement"]
        slope = self._slope(u)
        curvature = [
            fd.dot(second_derivative(self.position, t), slope) - fd.dot(second_derivative(u, t), self._normal)
            for t in self._edges
        ]
        sources = {
            "displacement": inside(curvature) + rim(fd.dot(slope, conormal)),
            "edge_rotation": rim(fd.dot(trial["edge_rotation"], edge)),
        }
        if self.shears:
            s = trial["shear_strain"]
            sources["shear_strain"] = inside([fd.dot(t, fd.grad(s) * t) for t in self._edges]) + rim(
                -fd.dot(s, conormal)
            )
        return inside(list(fd.TrialFunction(rosettes))), sources
