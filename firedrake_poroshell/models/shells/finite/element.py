"""The hybrid element's supports and loads at large rotations."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ....geometry.entities import cell_corners, cell_values
from ....geometry.midsurface import Midsurface
from ....geometry.names import Where, facet_nodes
from ....geometry.quadrature import custom_scheme
from ....internals import global_nodes, owned_cell_nodes
from ....mesh_files.contents import format_point
from ...core.data import Expr, is_uniform
from ...core.model import Constraint, Interpolant, Model
from ...core.terms import Fields, Linear
from ..edge_strains import Frame
from ..hybrid_element import HybridElement
from .edge_frames import EdgeFrames
from .strains import Deformation, Undeformed

SHARPEST_KINK = 0.2
"""In radians. A little beyond it, long cells have folded along their edges and passed false limit points."""


def _unit(vector: Expr) -> Expr:
    return vector / fd.sqrt(fd.dot(vector, vector))


class FiniteHybridElement(HybridElement):
    def __init__(self, shell: Model, surface: Midsurface, degree: int, shears: bool) -> None:
        super().__init__(shell, surface, degree, shears)
        self.undeformed = Undeformed(self)
        self._reversals: Any = None
        # The work of a uniform pressure is then exact, and its tangent symmetric.
        self.pressure_dx = fd.dx(domain=surface.mesh, degree=max(3 * degree - 2, self.quadrature_degree))

    def _tangents(self, u: Expr) -> Expr:
        return (fd.grad(self.position) + fd.grad(u)) * self._jacobian

    def area_vector(self, u: Expr) -> Expr:
        """The force of a unit pressure on the displaced surface, per area of the mesh."""
        tangents = self._tangents(u)
        return self.surface.signs * self._per_reference_area * fd.cross(tangents[:, 0], tangents[:, 1])

    def tilt(self, u: Expr, change: Expr) -> Expr:
        """Minus what a change in a displacement adds to the normal."""
        tangents, slopes = self._tangents(u), fd.dot(_unit(self.area_vector(u)), fd.grad(change) * self._jacobian)
        return tangents * fd.inv(tangents.T * tangents) * slopes

    def director(self, fields: Fields) -> Expr:
        normal, tangents = _unit(self.area_vector(u := fields["displacement"])), self._tangents(u)
        if not self.shears:
            return normal
        return normal + tangents * fd.inv(tangents.T * tangents) * (self._jacobian.T * fields["shear_strain"])

    def add_pressure(self, pressure: Expr) -> None:
        u, v = self.shell.solution["displacement"], self.shell.test["displacement"]
        self.shell.follower["displacement"] += pressure * fd.dot(self.area_vector(u), v) * self.pressure_dx

    def add_couple(self, couple: Expr) -> None:
        shell = self.shell
        work = fd.dot(couple, self.director(shell.solution)) * self.dx
        for name in ["displacement", *self.shear_strain(shell.test)]:
            shell.follower[name] += expand_derivatives(fd.derivative(work, shell.solution[name], shell.test[name]))

    def add_moment(self, moment: Expr, ds: ufl.Measure) -> None:
        # These are the points at which the edges' frames are held.
        ds, spin = ds(degree=2 * self.degree - 1), self.edge_spin(self.shell.solution, self.shell.test)
        self.shell.follower.add(lambda turn: fd.dot(moment, turn) * ds, spin)

    def follow(self, shape: Deformation) -> None:
        """Tell the forms which edges are flipped."""
        if self._reversals is not None:
            self._reversals.dat.data_wo[owned_cell_nodes(self._reversals)[:, 0]] = 1 - 2 * shape.edges.flipped

    def sharp_kinks(self, fields: Fields) -> list[str]:
        """A warning. Above degree 1 the cells bend, and kinks vanish as the mesh is refined. Collective."""
        if self.degree == 1:
            return []
        mesh, edges = self.surface.mesh, self.undeformed.edges
        displacement, rotation = (cell_values(fields[name])[: len(edges.sign)] for name in self.shell.displacements[:2])
        frames = EdgeFrames(
            edges, displacement, rotation.reshape(len(rotation), edges.turns.shape[1]), edges.flipped(displacement)
        )
        angles = np.abs(frames.kink_angles).max(axis=(1, 2))
        centres = cell_corners(mesh)[: len(angles)].mean(axis=1)
        own: tuple[float, list[float]] = max(zip(angles.tolist(), centres.tolist(), strict=True), default=(0.0, []))
        angle, place = max(mesh.comm.allgather(own))
        if angle <= SHARPEST_KINK:
            return []
        return [
            f"The cells cannot follow the shell's bending near {format_point(place)}, and kink by "
            f"{np.degrees(angle):.0f}°. The shape and its stability are unreliable. Refine there, with cells that are "
            "about as long as wide."
        ]

    def edge_spin(self, fields: Fields, changes: Fields) -> Linear:
        """The axial vector by which some changes turn the frame of an edge."""
        mesh, u = self.surface.mesh, fields["displacement"]
        if self._reversals is None:
            self._reversals = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=3)).assign(1)
        outward, signs = ufl.classes.ReferenceNormal(mesh), self._reversals
        sign = fd.conditional(outward[0] < -0.5, signs[1], fd.conditional(outward[1] < -0.5, signs[2], signs[0]))
        edge = self._jacobian * fd.perp(outward)
        before, change = fd.grad(self.position) * edge, fd.grad(changes["displacement"]) * edge
        length = fd.sqrt(fd.dot(after := before + fd.grad(u) * edge, after))
        start, tangent = sign * _unit(before), after / length
        drift = fd.dot(fd.cross(tangent, start), change) / (1 + fd.dot(start, tangent))
        spin = {
            "displacement": (fd.cross(tangent, change) + drift * tangent) / length,
            "edge_rotation": fd.dot(changes["edge_rotation"], edge) / fd.sqrt(fd.dot(before, before)) * tangent,
        }
        if self.shears:
            twist = fd.dot(changes["shear_strain"], edge) / length
            spin["shear_strain"] = twist * fd.cross(_unit(self.area_vector(u)), tangent)
        return spin

    def clamp(self, where: Where, displacement: Expr | None, rotation: Expr | None) -> list[Constraint]:
        self.undeformed.edges.clamp(where)
        is_still = rotation is None and (displacement is None or is_uniform(displacement))
        angles = None if is_still else ClampedAngles(self, where, displacement, rotation)
        nodes = facet_nodes(self.shell.spaces["edge_rotation"], where)
        return [Constraint("edge_rotation", nodes, None, angles), *self.stop_twist(where, displacement, rotation)]

    def stop_twist(self, where: Where, displacement: Expr | None, rotation: Expr | None = None) -> list[Constraint]:
        if not self.shears or rotation is None:
            return super().stop_twist(where, displacement, rotation)
        director = _unit(self.surface.normal + rotation)
        is_bent = displacement is not None and not is_uniform(displacement)
        shear = director + fd.dot(director, fd.grad(displacement)) if is_bent else director
        return [self.fix("shear_strain", where, shear)]

    def mirror(self, where: Where, normal: np.ndarray) -> list[Constraint]:
        self.undeformed.edges.mirror(where, normal)
        return super().mirror(where, normal)


class ClampedAngles:
    """`Prescribed` edge rotations that turn the normal n towards n + r. Each is within half a turn of the last."""

    def __init__(
        self, element: FiniteHybridElement, where: Where, displacement: Expr | None, rotation: Expr | None
    ) -> None:
        self._element, self._edges, spaces = element, element.undeformed.edges, element.shell.spaces
        self._displacement = Interpolant(
            fd.Constant((0, 0, 0)) if displacement is None else displacement, spaces["displacement"]
        )
        self._director = element.surface.normal if rotation is None else element.surface.normal + rotation
        self._is_clamped = np.repeat(self._edges.among(where), element.degree, axis=1)
        self._values, self._function = np.zeros(self._is_clamped.shape), fd.Function(spaces["edge_rotation"])

    @cached_property
    def _directors(self) -> fd.Function:
        rule = self._edges.rule
        scheme = custom_scheme(f"{len(rule.points)} points on the rim", rule.points, rule.weights)
        # Broken, or the cells at an edge would share its points, though not their normals.
        element = fd.BrokenElement(fd.FiniteElement("Quadrature", fd.triangle, 1, quad_scheme=scheme))
        return fd.Function(fd.VectorFunctionSpace(self._element.surface.mesh, element))

    def __call__(self) -> fd.Function:
        edges, mesh, cells = self._edges, self._element.surface.mesh, len(self._values)
        displacement, unflipped = cell_values(self._displacement())[:cells], np.zeros((cells, 3), dtype=bool)
        directors = self._directors.interpolate(self._director).dat.data_ro[owned_cell_nodes(self._directors)]
        with np.errstate(all="ignore"):
            # The mesh's normal, from which r counts, need not be that of the element's own surface.
            rest = EdgeFrames(edges, 0 * displacement, 0 * self._values, unflipped)
            tilts = rest.angles_to(edges.sign * Frame.of(mesh.coordinates, edges.rule).normal)
            angles = EdgeFrames(edges, displacement, self._values, unflipped).angles_to(directors) - tilts
        self._values = edges.values_of(np.where(self._is_clamped[..., None], angles, 0))
        nodes = global_nodes(self._function.function_space())[owned_cell_nodes(self._function)]
        with self._function.dat.vec_wo as vector:
            vector.setValues(nodes[self._is_clamped].astype(PETSc.IntType), self._values[self._is_clamped])
            vector.assemble()
        self._values = np.nan_to_num(self._values)
        return self._function

    @property
    def data(self) -> list[Expr]:
        return [self._displacement.expression, self._director]

    def work(self, weights: np.ndarray) -> list[Any]:
        raise NotImplementedError("There is no gradient through a Clamped edge that turns a nonlinear shell.")
