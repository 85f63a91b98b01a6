"""Naghdi and Koiter shells."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ...compiler import compiled_with
from ...geometry.entities import cells_per_facet
from ...geometry.midsurface import Midsurface
from ...geometry.names import Where, facet_ids, facet_nodes, select
from ...geometry.nearest import Location, basis_values
from ...geometry.orientation import pieces
from ...geometry.snapshots import Snapshot
from ...internals import local_cell_nodes
from ...parallel import anywhere
from ..core.data import NON_NEGATIVE, POSITIVE, Data, Expr, is_uniform
from ..core.descriptions import ConstraintBlocks
from ..core.linear_range import large_gradients, stretched
from ..core.model import Mode, Model, NodalLoad, as_list, require_degree
from ..core.pieces import on_each_piece
from ..core.rigid import rigid_motions
from ..core.supports import Clamped, Diaphragm, EdgeLoad, Foundation, PointForce, SimplySupported, Symmetry, plane_frame
from ..core.terms import Blocks, Fields, Linear, combine, total
from ..materials.section import Material, Section, by_layer
from .element import ShellElement
from .finite.element import FiniteHybridElement
from .finite.energy import ShellEnergy
from .finite.outputs import FiniteOutputs
from .finite.prestraining import Prestraining
from .finite.self_contact import Mirror, crossings
from .hybrid_element import HybridElement
from .needles import needle_cells
from .outputs import shell_outputs
from .prestress import add_prestress, added_area, preload_of, tension_work
from .thesis_elements import DangElement, KhenferElement
from .thinness import require_thin

CONDITIONS = (Clamped, SimplySupported, Symmetry, Diaphragm, Foundation, EdgeLoad, PointForce)


class Shell(Model):
    """An elastic shell.

    Args:
        surface: The midsurface.
        thickness: The thickness e, which may vary over the surface, as may the material. A list gives layers, from the
            inner face outwards, and the midsurface halves their sum.
        material: An `Elastic`, an `Orthotropic` or a hyperelastic one, or a list with one for each layer.
        load: A force per midsurface area.
        pressure: A force per midsurface area along the normal.
        couple: A load per midsurface area that does work on the rotation r.
        bcs: Supports, edge loads and point forces.
        degree: The polynomial degree of the displacement. The default is 3, or 2 on the boundary of a volume,
            where it matches the fluid's velocity.
        element: "hybrid", which does not lock, or the theses' "dang" and "khenfer", which do.
        shear_factor: The shear correction k. Koiter's shell has no use for it.
        penalty: The ρ of Khenfer's element.
        prestress: The pressure under which the surface has its given shape, as a scanned vessel does. The displacement
            counts from that state, the stresses include that state's, and its tension stiffens the shell.
        nonlinear: Whether the deformation may be large. The `pressure` then follows the surface, other loads keep their
            direction, and stresses are Cauchy's. A hyperelastic material implies it.

    Raises:
        ValueError: If a datum is out of its range, or the shell is thicker than twice its radius of curvature.
    """

    shears: bool

    def __init__(
        self,
        surface: Midsurface,
        thickness: Data,
        material: Material | Sequence[Material],
        *,
        load: Data = None,
        pressure: Data = None,
        couple: Data = None,
        bcs: Sequence[object] = (),
        degree: int | None = None,
        element: str = "hybrid",
        shear_factor: Data = 1.0,
        penalty: Data = None,
        prestress: Data = None,
        nonlinear: bool = False,
    ) -> None:
        if not isinstance(surface, Midsurface):
            raise TypeError(f"A shell needs a Midsurface, but got a {type(surface).__name__}.")
        super().__init__(surface.mesh)
        self._given: dict[str, Any] = {
            "thickness": thickness,
            "material": material,
            "shear_factor": shear_factor,
            "prestress": prestress,
            "load": load,
            "pressure": pressure,
            "couple": couple,
            "nonlinear": nonlinear,
        }
        self.surface, self.settings["smoothed"] = surface, surface.is_smoothed
        self.snapshots.append(surface.snapshot if surface.is_smoothed else Snapshot(self.mesh))
        self.section = section = Section(self, surface, thickness, material)
        self.thickness, materials = section.thickness, [layer.sheet.material for layer in section.layers]
        self.material: Any = materials if section.is_layered else materials[0]
        require_thin(self, surface, self.thickness)
        self.shear_factor = self.datum("shear_factor", shear_factor, bounds=POSITIVE)
        self.bcs = as_list(bcs, CONDITIONS, type(self).__name__)
        self._is_clamped = any(isinstance(condition, Clamped) for condition in self.bcs)
        if nonlinear not in (True, False):
            raise TypeError(f"nonlinear must be True or False, but is {nonlinear!r}.")
        self.is_nonlinear = nonlinear or not all(layer.sheet.is_linear for layer in section.layers)
        self.element = self._make_element(element, degree, penalty)
        self.dx = self.element.dx
        if not self.is_nonlinear:
            self._add_stiffness()
        if prestress is not None:
            has_springs = any(isinstance(c, Foundation) and c.stiffness is not None for c in self.bcs)
            self.preload = preload_of(self.element, prestress, has_springs)
            if not self.is_nonlinear:
                add_prestress(self.element, section, self.preload)
        if section.densities is not None:
            self.inertia, self.settings["inertia"] = self.mass(section.densities), True
        self._add_area_loads(load, pressure, couple)
        for condition in self.bcs:
            if isinstance(condition, EdgeLoad):
                self._add_edge_load(condition)
            elif isinstance(condition, Foundation):
                self._add_foundation(condition)
            elif isinstance(condition, PointForce):
                self._add_point_force(condition)
            else:
                self._add_support(condition)
        self._own_stiffness = dict(self.stiffness)
        if isinstance(self.element, FiniteHybridElement):
            self.settings["large deformation"] = True
            prestrain = None if self.preload is None else self.preload.reference
            self.energy = ShellEnergy(self.element, section, self.shear_factor, prestrain)
            self.outputs |= FiniteOutputs(self.energy).outputs()
        else:
            self.outputs |= shell_outputs(self.element, section, self.shear_factor, self.preload)

    def of_degree(self, degree: int) -> "Shell":
        """A shell with the same surface, data and conditions, and the hybrid element of another degree."""
        kind = NaghdiShell if self.shears else KoiterShell
        return kind(self.surface, bcs=self.bcs, degree=degree, **self._given)

    def _make_element(self, name: str, degree: int | None, penalty: Data) -> ShellElement:
        if name not in ("hybrid", "dang", "khenfer"):
            raise ValueError(f"Unknown element {name!r}. Choose 'hybrid', 'dang' or 'khenfer'.")
        if penalty is not None and name != "khenfer":
            raise ValueError("penalty belongs to element='khenfer'.")
        if degree is not None:
            require_degree("degree", degree, 1)
        if name == "hybrid":
            kind = FiniteHybridElement if self.is_nonlinear else HybridElement
            return kind(self, self.surface, int(degree or (3 if self.surface.volume is None else 2)), self.shears)
        if self.is_nonlinear:
            raise ValueError(
                f"element={name!r} is linear. A nonlinear or hyperelastic shell takes the default element."
            )
        if not self.shears or self.surface.plane is None or degree not in (None, 1):
            raise ValueError(f"element={name!r} is a Naghdi element of degree 1 on a chart, as in the thesis.")
        if name == "dang":
            return DangElement(self, self.surface)
        if not self._is_clamped:
            raise ValueError("element='khenfer' needs a Clamped edge, which is all that fixes its multiplier's level.")
        return KhenferElement(self, self.surface, 1e3 if penalty is None else penalty)

    @property
    def shear_stiffness(self) -> Expr:
        """Its mean over the directions."""
        return self.shear_factor * self.section.integral(
            0, [layer.sheet.shear_modulus for layer in self.section.layers]
        )

    def face_displacement(self, fields: Fields, side: Expr) -> Linear:
        """u + z r at z = side × e/2."""
        rotation = self.element.rotation(fields)
        return combine((1, {"displacement": fields["displacement"]}), (side * self.thickness / 2, rotation))

    def mass(self, density: Expr) -> Blocks:
        """The integral of density × (u + z r)·(v + z s) through the shell. The density may be listed by layer."""
        mass, densities = Blocks(), by_layer("density", density, len(self.section.layers))

        def work(power: int, a: Expr, b: Expr) -> Expr:
            return self.section.integral(power, densities) * fd.dot(a, b)

        self._add_products(mass, work, lambda fields: {"displacement": fields["displacement"]}, self.element.rotation)
        return mass

    def _add_stiffness(self) -> None:
        section, element, shear = self.section, self.element, self.element.shear_strain
        self._add_products(self.stiffness, section.work, element.membrane_strain, element.bending_strain)
        self.stiffness.add_symmetric(
            lambda a, b: self.shear_factor * fd.dot(section.shear_force(a), b) * self.dx,
            shear(self.test),
            shear(self.trial),
        )

    def _add_products(self, blocks: Blocks, work: Callable[..., Expr], *parts: Callable[[Fields], Linear]) -> None:
        """Add the work of a quantity whose two parts are its value at z = 0 and its slope. Only layers couple them."""
        tests, trials = ([part(fields) for part in parts] for fields in (self.test, self.trial))

        def form(power: int, a: Expr, b: Expr) -> ufl.Form:
            return work(power, a, b) * self.dx

        for i in (0, 1):
            blocks.add_symmetric(partial(form, 2 * i), tests[i], trials[i])
        if self.section.is_layered:
            blocks.add_coupling(partial(form, 1), tests[0], trials[1])
            for name in sorted(tests[1].keys() & trials[0].keys()):
                blocks[name, name] += form(1, tests[1][name], trials[0][name])

    def _add_foundation(self, foundation: Foundation) -> None:
        u, v, n = self.trial["displacement"], self.test["displacement"], self.element.area_normal
        product = fd.dot(u, n) * fd.dot(v, n) / fd.dot(n, n) if foundation.normal_only else fd.dot(u, v)
        if foundation.normal_only:
            self.settings["normal foundation"] = True
        for kind in ("stiffness", "damping"):
            if (value := getattr(foundation, kind)) is not None:
                factor = self.datum(f"The foundation's {kind}", value, bounds=NON_NEGATIVE)
                getattr(self, kind)["displacement", "displacement"] += factor * product * self.dx

    @property
    def is_held(self) -> bool:
        """Whether it has any support. Springs along the normal let a round vessel spin."""
        is_bedded = any(isinstance(c, Foundation) and not c.normal_only for c in self.bcs)
        return bool(self.constraints_on("displacement")) or is_bedded

    def _add_area_loads(self, load: Data, pressure: Data, couple: Data) -> None:
        v = self.test["displacement"]
        if load is not None:
            self.loads["displacement"] += fd.dot(self.datum("load", load, (3,)), v) * self.dx
        self.pressure = None if pressure is None else self.datum("pressure", pressure)
        if self.pressure is not None:
            self.element.add_pressure(self.pressure)
        if couple is not None:
            self.element.add_couple(self.datum("couple", couple, (3,)))

    def boundary_measure(self, where: Where) -> ufl.Measure:
        """The length measure on edges that must lie on the shell's boundary."""
        ids = facet_ids(self.mesh, where)
        space = self.spaces["displacement"]
        inside = np.setdiff1d(facet_nodes(space, where), self.surface.boundary_nodes(space))
        if self.comm.allreduce(inside.size):
            raise ValueError(f"{where!r} has edges inside the shell, but only edges of its boundary can serve here.")
        return fd.ds(ids, domain=self.mesh, degree=self.element.quadrature_degree + 1)

    def _add_edge_load(self, condition: EdgeLoad) -> None:
        ds, name = self.boundary_measure(condition.where), f"on {condition.where!r}"
        if condition.force is not None:
            force = self.datum(f"The force {name}", condition.force, (3,))
            self.loads["displacement"] += fd.dot(force, self.test["displacement"]) * ds
        if condition.moment is not None:
            self.element.add_moment(self.datum(f"The moment {name}", condition.moment, (3,)), ds)

    def _add_point_force(self, condition: PointForce) -> None:
        name = f"The force at {tuple(condition.point)}"
        force = self.datum(name, condition.force, (3,))
        if not is_uniform(force):
            raise ValueError(f"{name} cannot vary in space.")
        location = self.surface.place(condition.point)
        self.nodal_loads.append(NodalLoad("displacement", *basis_values(self.spaces["displacement"], location), force))

    def _add_support(self, support: Clamped | SimplySupported | Symmetry | Diaphragm) -> None:
        element, where = self.element, support.where

        def prescribed(name: str) -> Expr | None:
            value = getattr(support, name)
            return None if value is None else self.datum(f"The {name} on {where!r}", value, (3,))

        if isinstance(support, Symmetry):
            normal = plane_frame(support)[:1]
            self._require_in_plane(support, normal[0])
            self.constraints += [element.fix("displacement", where, None, normal), *element.mirror(where, normal[0])]
        elif isinstance(support, Diaphragm):
            in_plane = plane_frame(support)[1:]
            self.constraints += [element.fix("displacement", where, None, in_plane), *element.stop_twist(where, None)]
        else:
            displacement = prescribed("displacement")
            self.constraints.append(element.fix("displacement", where, displacement))
            if isinstance(support, Clamped):
                self.constraints += element.clamp(where, displacement, prescribed("rotation"))
            elif support.hard:
                self.constraints += element.stop_twist(where, displacement)

    def _require_in_plane(self, support: Symmetry, normal: np.ndarray) -> None:
        """Each edge must be perpendicular to the normal. Several parallel planes may share one condition."""
        position = self.element.position
        marked = np.isin(
            np.arange(len(position.dat.data_ro_with_halos)), facet_nodes(position.function_space(), support.where)
        )
        cell_nodes = local_cell_nodes(position)
        element = position.function_space().finat_element
        slope, ends = 0.0, list(element.entity_dofs()[0].values())
        for edge in element.entity_closure_dofs()[1].values():
            nodes = cell_nodes[:, edge]
            points = position.dat.data_ro_with_halos[nodes[marked[nodes].all(axis=1)]]
            # Of a smoothed edge, only the ends are the user's.
            points = points[:, np.isin(edge, ends)] if self.surface.is_smoothed else points
            slopes = np.ptp(points @ normal, axis=1) / np.linalg.norm(np.ptp(points, axis=1), axis=1)
            slope = slopes.max(initial=slope)
        # At degree 1, an edge between two marked nodes need not be marked itself.
        if self.element.degree > 1 and self.comm.allreduce(slope, op=MPI.MAX) > 1e-2:
            raise ValueError(f"Symmetry({support.where!r}): the edges do not lie in a plane with normal {normal}.")

    def position(self, point: Sequence[float]) -> np.ndarray:
        return self.surface.position(point)

    def place(self, point: Sequence[float]) -> Location:
        return self.surface.place(point)

    @cached_property
    def _whole_body_motions(self) -> list[Mode]:
        """Three translations, and three rotations about the origin."""
        motions = rigid_motions("displacement", self.element.position.dat.data_ro)
        for motion, axis in zip(motions[3:], np.eye(3), strict=True):
            motion.update(self.element.rigid_rotation(axis))
        return motions

    def own_blocks(self) -> ConstraintBlocks | None:
        return self.element.constraint_blocks(
            self.section.integral(2, [part.sheet.young for part in self.section.layers])
        )

    def check_model(self, covered: Sequence[Where] = ()) -> list[str]:
        found = needle_cells(self.surface) if self.element.degree == 2 and self.surface.volume is not None else []
        added = [key for key, form in self.stiffness.items() if form is not self._own_stiffness.get(key)]
        if strains := sorted({name for key in added for name in key if name in self.reconstructions}):
            found.append(
                f"Stiffness was added on the strains {strains}. The displacements and reactions count it, but the "
                "shell's forces, moments and stresses are those of its material alone."
            )
        if "normal foundation" in self.settings and not self.is_held and not self._is_flat:
            found.append(
                "Only a Foundation along the normal holds this shell. If it can slide or spin within itself, as a tube "
                "can, the error of the mesh decides how far. Add a support, or a weak Foundation in all directions."
            )
        return found

    @property
    def _is_flat(self) -> bool:
        points = self.element.position.dat.data_ro
        arms = points - self.comm.allreduce(points.sum(axis=0)) / self.comm.allreduce(len(points))
        spreads = np.linalg.eigvalsh(self.comm.allreduce(arms.T @ arms))
        return bool(spreads[0] < 1e-14 * spreads[2])

    def membrane_force(self, fields: Fields) -> Expr:
        """What these fields add to it. A porous shell adds that of its pore fluid."""
        strains = self.element.membrane_strain(fields), self.element.bending_strain(fields)
        return self.section.resultant(0, *map(total, strains))

    @staticmethod
    def prestraining(energy: ShellEnergy) -> Prestraining:
        """For the energy of a model that has this shell."""
        return Prestraining(*energy.arguments, None, energy.wall, [points.law for points in energy.layers])

    def stiffening(self, force: Expr, pressure: Expr) -> ufl.Form:
        """That of a membrane force, and of a pressure that follows the surface."""
        u, v = self.trial["displacement"], self.test["displacement"]
        work = tension_work(force, u, v) - pressure * fd.dot(added_area(u, self.surface.normal), v)
        return work * compiled_with(self.dx, mode="vanilla")

    def swept_volume(self, fields: Fields) -> ufl.Form:
        u, element, area = fields["displacement"], self.element, self.surface.normal
        if isinstance(element, FiniteHybridElement):
            area = (element.area_normal + 4 * element.area_vector(u / 2) + element.area_vector(u)) / 6
        return fd.dot(u, area) * self.surface.dx

    def loads_in_results(self) -> list[Expr]:
        return [] if self.pressure is None else [self.pressure]

    def check_shape(self, displacement: fd.Function) -> list[str]:
        return crossings(displacement, self._mirrors) if self.is_nonlinear else []

    def check_result(self, fields: Fields) -> list[str]:
        return self.element.sharp_kinks(fields) if isinstance(self.element, FiniteHybridElement) else []

    @cached_property
    def _mirrors(self) -> list[Mirror]:
        position, mirrors = self.element.position, []
        for mirror in (condition for condition in self.bcs if isinstance(condition, Symmetry)):
            normal, nodes = plane_frame(mirror)[0], facet_nodes(position.function_space(), mirror.where)
            heights = np.concatenate(self.comm.allgather(position.dat.data_ro_with_halos[nodes] @ normal))
            mirrors.append((normal, np.array([heights.min(), heights.max()])))
        return mirrors

    def check_motion(self, displacement: fd.Function) -> list[str]:
        if self.is_nonlinear:
            return []
        return large_gradients(displacement) or (stretched(displacement, self.thickness) if self._is_framed else [])

    @cached_property
    def _is_framed(self) -> bool:
        """Whether every edge of the boundary is pinned or mirrored, so that the shell cannot bend unstretched."""
        free = cells_per_facet(self.mesh) == 1
        for condition in self.bcs:
            if isinstance(condition, Clamped | SimplySupported | Symmetry):
                free &= ~select(self.mesh, 1, condition.where)
        pins = [condition for condition in self.bcs if isinstance(condition, Clamped | SimplySupported)]
        return bool(pins) and all(pin.displacement is None for pin in pins) and not anywhere(self.comm, free.any())

    def rigid_motions(self) -> list[Mode]:
        if self._is_clamped and pieces(self.mesh)[1] == 1:
            return []
        return on_each_piece(self._whole_body_motions, self.spaces)

    def reaction(self, residual: Mode, where: Where) -> tuple[np.ndarray, np.ndarray]:
        """The force, and the moment about the origin, that the supports at `where` exert."""
        work = np.zeros(6)
        for name in self._whole_body_motions[-1]:
            nodes = facet_nodes(self.spaces[name], where)
            nodes = nodes[nodes < len(residual[name])]
            for i, motion in enumerate(self._whole_body_motions):
                if name in motion:
                    work[i] += np.vdot(motion[name][nodes], residual[name][nodes])
        work = self.comm.allreduce(work)
        return work[:3], work[3:]


class NaghdiShell(Shell):
    __doc__ = f"Naghdi's shell, with transverse shear. {Shell.__doc__}"
    shears = True


class KoiterShell(Shell):
    __doc__ = f"Koiter's shell, whose normals stay normal. {Shell.__doc__}"
    shears = False
