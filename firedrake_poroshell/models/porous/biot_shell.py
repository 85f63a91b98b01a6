"""A shell saturated with fluid. The pore pressure and the Darcy flux are resolved through the thickness."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from ...compiler import monomial
from ...geometry.groups import catalogue
from ...geometry.interpolation import uniform
from ...geometry.names import Where, facet_nodes, select
from ...geometry.orientation import junction_nodes
from ...internals import local_nodes
from ...parallel import anywhere
from ...warning_classes import ModelWarning
from ..core.boundary_data import Projected, require_apart
from ..core.data import POSITIVE, Data, Expr, as_expression, largest, moved_to
from ..core.descriptions import PoreBlocks
from ..core.materials import COMPRESSIBLE, Elastic, Pores
from ..core.model import Constraint, Interpolant, Mode, Model, Output, as_list, require_degree
from ..core.pieces import on_each_piece
from ..core.terms import Blocks, Fields, Linear, total
from ..shells.shell import Shell
from .darcy import dang_stabilisation
from .drainage import DRAINAGE, Drainage, Drained, Flux, Leaky, Sealed, by_boundary
from .thickness_modes import INNER, OUTER, THINNEST_LAYER, ThicknessModes, thinnest_layer

PRESSURE, NORMAL_FLUX, TANGENTIAL_FLUX = "pore_pressure_modes", "normal_flux_modes", "tangential_flux_modes"
FACES = {"inner": (INNER, -1), "outer": (OUTER, 1)}
"""Each face's mode of the normal flux, and the sign of its outward normal."""
COVER = 1e10
"""The resistance of a covered face, over that of the wall."""


def plane_stress_closure(material: Elastic, pores: Pores) -> tuple[Expr, Expr]:
    """α̃ and c̃ when the total normal stress vanishes."""
    modulus = material.lame + 2 * material.shear_modulus
    return 2 * material.shear_modulus * pores.biot / modulus, pores.storage + pores.biot**2 / modulus


def fixed_thickness_closure(material: Elastic, pores: Pores) -> tuple[Expr, Expr]:
    """α̃ and c̃ when the normal strain vanishes, as in Dang's thesis."""
    return pores.biot, pores.storage


CLOSURES = {"plane_stress": plane_stress_closure, "fixed_thickness": fixed_thickness_closure}


def closure_named(name: str) -> Callable[[Elastic, Pores], tuple[Expr, Expr]]:
    if name not in CLOSURES:
        raise ValueError(f"Unknown closure {name!r}. Choose {' or '.join(map(repr, CLOSURES))}.")
    return CLOSURES[name]


class BiotShell(Model):
    """A poroelastic shell.

    Args:
        shell: A `NaghdiShell` or `KoiterShell` with the drained material.
        pores: The pore space and its fluid.
        inner: `Sealed` (the default), `Drained`, `Leaky` or `Flux`, on the face z = −e/2.
        outer: The same on the face z = e/2.
        edges: One such condition for the whole boundary, or a dict of them by boundary. Other edges are sealed.
        thickness_degree: The degree m of the pressure in z. With 0 the pressure cannot bend the shell. The default
            is 5, or 3 on the boundary of a volume, with further modes for the thin layers that a tight wall drains.
        closure: "plane_stress", or Dang's "fixed_thickness".
        source: The volume of fluid injected per volume and time: one value, or a list of its Legendre modes.
        degree: The degree of the pressure along the surface. The default is the shell's degree less 2.

    Raises:
        ValueError: If a datum is out of its range, or two conditions share an edge.
    """

    def __init__(
        self,
        shell: Shell,
        pores: Pores,
        inner: Drainage | None = None,
        outer: Drainage | None = None,
        thickness_degree: int | None = None,
        closure: str = "plane_stress",
        *,
        edges: Drainage | Mapping[Where, Drainage] | None = None,
        source: Data = None,
        degree: int | None = None,
    ) -> None:
        if not isinstance(shell, Shell) or not isinstance(pores, Pores):
            raise TypeError(
                f"BiotShell needs a shell and Pores, but got {type(shell).__name__} and {type(pores).__name__}."
            )
        coefficients = closure_named(closure)
        degree = max(shell.element.degree - 2, 0) if degree is None else degree
        if has_layers := thickness_degree is None:
            thickness_degree = 5 if shell.surface.volume is None else 3
        require_degree("thickness_degree", thickness_degree, 0, 100)
        require_degree("degree", degree, 0)
        if pores.permeability.ufl_shape:
            raise ValueError("A shell's permeability is a scalar. Use normal_permeability for that across the wall.")
        super().__init__(shell.mesh, shell)
        self.shell, self.surface, self.pores, self.degree = shell, shell.surface, pores.within(self), int(degree)
        self.datum("poisson", shell.material.poisson, bounds=COMPRESSIBLE)
        self.inner, self.outer, self.modes = inner, outer, ThicknessModes(int(thickness_degree), has_layers)
        self.settings |= {"closure": closure, "layer modes": has_layers}
        faces = {"inner": inner, "outer": outer}
        self._open_faces = [face for face, condition in faces.items() if not isinstance(condition, Sealed | None)]
        self.coupling, self.capacity = coefficients(shell.material, self.pores)
        self.dx = fd.dx(domain=self.mesh, degree=max(shell.element.quadrature_degree, 2 * self.degree + 2))

        across = self.pores.permeability if pores.normal_permeability is None else self.pores.normal_permeability
        self._resistance = self.pores.viscosity / across * shell.thickness

        count = len(self.modes.pressure)
        # A thin layer drains across the wall long before it does along it, unless the permeabilities differ widely.
        is_laminated = (
            pores.normal_permeability is not None and largest(self.pores.permeability / across, self.mesh) > 10
        )
        count_along = count if is_laminated else self.modes.degree + 1
        # Interpolation into this variant keeps the cell means, so a given flux or initial pressure keeps its total.
        self.scalar_element = scalar = fd.FiniteElement("DG", fd.triangle, self.degree, variant="integral")
        self.add_field(PRESSURE, fd.VectorFunctionSpace(self.mesh, scalar, dim=count), multiplier=True)
        self.add_field(NORMAL_FLUX, fd.VectorFunctionSpace(self.mesh, scalar, dim=count + 1))
        # The flux is n × this field, which makes it Raviart–Thomas without Firedrake's once-only cell orientations.
        self.add_field(TANGENTIAL_FLUX, fd.VectorFunctionSpace(self.mesh, "N1curl", self.degree + 1, dim=count_along))
        # Users' own terms are in Legendre's modes, however many layer modes follow them.
        self.whole_pressure = self.trial[PRESSURE], self.test[PRESSURE]
        if has_layers:
            self.trial[PRESSURE], self.test[PRESSURE] = map(self._legendre_part, self.whole_pressure)
            self.solution[PRESSURE], self.rate[PRESSURE] = map(self._legendre_part, self.iterates[PRESSURE])

        self._add_biot_terms(source)
        self._add_darcy_terms()
        self._face_constraints = {face: self._face(face, faces[face] or Sealed()) for face in ("inner", "outer")}
        self.constraints += self._face_constraints["outer"] + self._face_constraints["inner"]
        self._add_edges(by_boundary(edges, "edges"))
        self._add_outputs()

    def _legendre_part(self, pressure: Expr) -> Expr:
        return fd.as_vector([pressure[mode] for mode in range(self.modes.degree + 1)])

    def _swelling(self, fields: Fields) -> list[Linear]:
        """The integrals of tr ε times the pressure's first modes, through the thickness."""
        e, element = self.shell.thickness, self.shell.element
        strains = [(monomial(1, e, 1), element.membrane_strain), (monomial(1 / 6, e, 2), element.bending_strain)]
        del strains[len(self.modes.pressure) :]
        return [{name: weight * fd.tr(share) for name, share in strain(fields).items()} for weight, strain in strains]

    def membrane_force(self, fields: Fields) -> Expr:
        push = self.coupling * self.shell.thickness * fields[PRESSURE][0]
        return self.shell.membrane_force(fields) - push * self.surface.projector

    def pressure_product(self, p: Expr, w: Expr) -> Expr:
        """The integral of p w through the thickness."""
        return self.shell.thickness * fd.dot(fd.Constant(self.modes.pressure_mass) * p, w)

    def _add_biot_terms(self, source: Data) -> None:
        p, w = self.whole_pressure
        for mode, swelling in enumerate(self._swelling(self.trial)):
            # With w[mode], each mode would need a kernel of its own.
            chosen = fd.dot(fd.Constant(np.eye(len(w))[mode]), w)
            self.damping.add_coupling(lambda a, b: -self.coupling * a * b * self.dx, {PRESSURE: chosen}, swelling)
        self.storage[PRESSURE, PRESSURE] += -self.capacity * self.pressure_product(p, w) * self.dx
        self.source = None if source is None else self._in_modes(self.datum("source", source, None))
        if self.source is not None:
            self.loads[PRESSURE] += -self.pressure_product(self.source, w) * self.dx

    def _in_modes(self, value: Expr) -> Expr:
        given = value if value.ufl_shape else fd.as_vector([value])
        return fd.Constant(self.modes.projection(len(given))) * given

    def _add_darcy_terms(self) -> None:
        e, pores, modes, trial, test = self.shell.thickness, self.pores, self.modes, self.trial, self.test
        _, w = self.whole_pressure
        normal_work = fd.dot(fd.Constant(modes.flux_mass) * trial[NORMAL_FLUX], test[NORMAL_FLUX])
        self.damping[NORMAL_FLUX, NORMAL_FLUX] += self._resistance * normal_work * self.dx
        normal_divergence = fd.Constant(modes.divergence) * trial[NORMAL_FLUX]
        self.damping[PRESSURE, NORMAL_FLUX] += -fd.dot(normal_divergence, w) * self.dx
        if (force := pores.body_force) is not None:
            n, across = self.surface.normal, fd.dot(fd.Constant(modes.mean_flux), test[NORMAL_FLUX])
            self.loads[NORMAL_FLUX] += e * fd.dot(force, n) * across * self.dx
            self.loads[TANGENTIAL_FLUX] += fd.dot(force, fd.cross(n, test[TANGENTIAL_FLUX][0, :])) * self.dx

        # The tangential unknown is the flux times the thickness, which is what stays continuous where e varies.
        flux = trial[TANGENTIAL_FLUX]
        tangential_work = fd.inner(self._tangential_mass * flux, test[TANGENTIAL_FLUX])
        self.damping[TANGENTIAL_FLUX, TANGENTIAL_FLUX] += (
            pores.viscosity / pores.permeability / e * tangential_work * self.dx
        )
        gradient, jacobian = fd.grad(flux), fd.Jacobian(self.mesh)
        twist = fd.dot(fd.dot(gradient, jacobian[:, 1]), jacobian[:, 0]) - fd.dot(
            fd.dot(gradient, jacobian[:, 0]), jacobian[:, 1]
        )
        divergence = self.surface.signs * twist / abs(ufl.JacobianDeterminant(self.mesh))
        mass = fd.Constant(modes.pressure_mass[:, : len(divergence)])
        self.damping[PRESSURE, TANGENTIAL_FLUX] += -fd.dot(mass * divergence, w) * self.dx

    @property
    def _tangential_mass(self) -> Expr:
        count = self.spaces[TANGENTIAL_FLUX].block_size
        return fd.Constant(self.modes.pressure_mass[:count, :count])

    def _face(self, face: str, condition: Drainage) -> list[Constraint]:
        as_list([condition], DRAINAGE, f"The {face} face")
        mode, outward = FACES[face]
        space, q, v = self.spaces[NORMAL_FLUX], self.trial[NORMAL_FLUX][mode], self.test[NORMAL_FLUX][mode]
        if isinstance(condition, Drained | Leaky):
            pressure = self.datum(f"The pressure on the {face} face", condition.pressure)
            self.loads[NORMAL_FLUX] += -outward * pressure * v * self.dx
            if isinstance(condition, Leaky):
                conductance = self.datum("conductance", condition.conductance, bounds=POSITIVE)
                self.damping[NORMAL_FLUX, NORMAL_FLUX] += q * v / conductance * self.dx
            return []
        direction, value = np.eye(space.block_size)[[mode]], None
        if isinstance(condition, Flux):
            flux = self.datum(f"The flux through the {face} face", condition.outward)
            value = Interpolant(flux * fd.Constant(outward * direction[0]), space)
        return [Constraint(NORMAL_FLUX, np.arange(local_nodes(space)), direction, value)]

    def add_cover(self, model: Model, is_covered: Expr, side: Expr) -> None:
        """Give a model the term that shuts the open face on one side, −1 or 1, where it is covered."""
        for mode, outward in (FACES[face] for face in self._open_faces):
            resistance = COVER * self._resistance * is_covered * (1 + outward * side) / 2
            work = resistance * self.trial[NORMAL_FLUX][mode] * self.test[NORMAL_FLUX][mode]
            model.damping[NORMAL_FLUX, NORMAL_FLUX] += work * self.dx

    def edge_flux(self, fields: Fields) -> Expr:
        """The modes of the outward flux through an edge, times the thickness."""
        return fields[TANGENTIAL_FLUX] * fd.cross(fd.FacetNormal(self.mesh), self.surface.normal)

    def _add_edges(self, open_edges: dict[Where, Drainage]) -> None:
        require_apart(self.mesh, list(open_edges), "Give each edge one condition on the pore fluid.")
        self.open_edges = [where for where, condition in open_edges.items() if not isinstance(condition, Sealed)]
        space, e = self.spaces[TANGENTIAL_FLUX], self.shell.thickness
        q, v = self.edge_flux(self.trial), self.edge_flux(self.test)
        sealed = np.union1d(junction_nodes(space), self.surface.boundary_nodes(space))
        for where, condition in open_edges.items():
            ds, nodes = self.shell.boundary_measure(where), facet_nodes(space, where)
            sealed = np.setdiff1d(sealed, nodes)
            if isinstance(condition, Drained | Leaky):
                self.loads[TANGENTIAL_FLUX] += -self.datum(f"The pressure on {where!r}", condition.pressure) * v[0] * ds
            if isinstance(condition, Leaky):
                resistance = 1 / (e * self.datum("conductance", condition.conductance, bounds=POSITIVE))
                work = fd.dot(self._tangential_mass * q, v)
                self.damping[TANGENTIAL_FLUX, TANGENTIAL_FLUX] += resistance * work * ds
            if isinstance(condition, Flux):
                load = e * self.datum(f"The flux through {where!r}", condition.outward) * v[0] * ds
                value = Projected(fd.dot(q, v) * ds, load, nodes)
                self.constraints.append(Constraint(TANGENTIAL_FLUX, nodes, None, value))
        self.constraints.append(Constraint(TANGENTIAL_FLUX, sealed))

    def _profile(self, weights: np.ndarray, fields: Fields) -> Expr:
        """The product of some weights with the pressure's Legendre coefficients."""
        profile = fd.dot(fd.Constant(weights @ self.modes.pressure.T), fields[PRESSURE])
        if not self.modes.has_layers:
            return profile
        return profile - self._resistance / 2 * fd.dot(
            fd.Constant(weights @ self.modes.remainder.T), fields[NORMAL_FLUX]
        )

    def _add_outputs(self) -> None:
        def mean_flux(fields: Fields) -> Expr:
            n, across = self.surface.normal, fd.dot(fd.Constant(self.modes.mean_flux), fields[NORMAL_FLUX])
            return fd.cross(n, fields[TANGENTIAL_FLUX][0, :]) / self.shell.thickness + across * n

        self.outputs |= {
            "pore_pressure": Output(self.mesh, self.degree, lambda fields: fields[PRESSURE][0]),
            "inner_pore_pressure": Output(self.mesh, self.degree, partial(self.face_pressure, side=-1)),
            "outer_pore_pressure": Output(self.mesh, self.degree, partial(self.face_pressure, side=1)),
            "darcy_flux": Output(self.mesh, self.shell.element.degree, mean_flux),
        }
        if self.modes.has_layers:
            self.outputs[PRESSURE] = self._modes_output(lambda fields: self._legendre_part(fields[PRESSURE]))

    def _modes_output(self, expression: Callable[[Fields], Expr]) -> Output:
        return Output(self.mesh, self.degree, expression, self.scalar_element)

    def _layer(self, step: float) -> float:
        """The least share of the thickness that drains in one step."""
        draining_time = largest(self._resistance * self.capacity * self.shell.thickness, self.mesh)
        return math.sqrt(step / draining_time) if draining_time > 0 else math.inf

    def outputs_after(self, step: float) -> list[tuple[str, Output]]:
        """Those that take the place of some in `outputs` when the time step has this length."""
        if not self.modes.has_layers or self._layer(step) > 2 * thinnest_layer(self.modes.degree):
            return []
        return [(PRESSURE, self._modes_output(partial(self._profile, np.eye(self.modes.pressure.shape[1]))))]

    def check_step(self, step: float) -> list[str]:
        if not self._open_faces:
            return []
        layer, thinnest = self._layer(step), self.modes.thinnest_layer
        if layer >= thinnest:
            return []
        advice = f"Take steps of {step * (thinnest / layer) ** 2:.2g} or more"
        if not self.modes.has_layers:
            advice += f", or leave thickness_degree at its default, which resolves {THINNEST_LAYER:.2g}"
        return [
            f"A step of {step:.3g} drains a layer of {layer:.2g} of the wall's thickness, but the modes through the "
            f"thickness resolve only {thinnest:.2g}. After a quick change of load, the seepage and the pore pressure "
            f"near the faces are wrong until the layer has grown to that. {advice}."
        ]

    def own_blocks(self) -> PoreBlocks:
        storage = self.coupling**2 / (self.shell.material.plane_stress_lame + self.shell.material.shear_modulus)

        def swelling() -> Blocks:
            p, w = self.whole_pressure
            # Only the mean and the slope of the pressure strain a shell.
            straining = fd.as_vector([p[mode] if mode < 2 else 0 for mode in range(len(p))])
            return Blocks({(PRESSURE, PRESSURE): -storage * self.pressure_product(straining, w) * self.dx})

        drag, fields = dang_stabilisation(self.pores), ((PRESSURE, NORMAL_FLUX), (TANGENTIAL_FLUX,))
        return PoreBlocks(self.mesh, PRESSURE, None, self.capacity, storage, swelling, drag, self.shell.mass, *fields)

    def constant_pressures(self) -> list[Mode]:
        level = uniform(np.eye(len(self.modes.pressure))[0], self.spaces[PRESSURE])
        return on_each_piece([{PRESSURE: level.dat.data_ro}], self.spaces, by_sheet=True)

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        pressure = as_expression("initial_pressure", pressure, None)
        fields[PRESSURE].interpolate(self._in_modes(moved_to(self.mesh, "initial_pressure", pressure)[0]))

    def seepage(self, fields: Fields, where: Where) -> ufl.Form:
        if isinstance(where, str) and where in FACES and not self._means_edge(where):
            mode, outward = FACES[where]
            return outward * fields[NORMAL_FLUX][mode] * self.dx
        return self.edge_flux(fields)[0] * self.shell.boundary_measure(where)

    def open_face(self, face: str) -> list[Constraint]:
        """For a coupling that lets fluid through it. Returns the constraints to release."""
        if getattr(self, face) is not None:
            raise ValueError(f"The wall's {face} face meets the fluid, so it cannot take a condition of its own.")
        self._open_faces.append(face)
        return self._face_constraints[face]

    def face_pressure(self, fields: Fields, side: int) -> Expr:
        return self._profile(side ** np.arange(self.modes.pressure.shape[1]), fields)

    def transmembrane_pressure(self, fields: Fields) -> Expr:
        return self.face_pressure(fields, -1) - self.face_pressure(fields, 1)

    def _means_edge(self, name: str) -> bool:
        """An edge may have a face's name. Fluid can pass only one of the two, or else the user must say which."""
        if name not in catalogue(self.mesh, 1).names:
            return False
        edge = select(self.mesh, 1, name)
        if not any(anywhere(self.comm, (edge & select(self.mesh, 1, where)).any()) for where in self.open_edges):
            return False
        if name in self._open_faces:
            warnings.warn(
                f"{name!r} is both a face of the shell and an edge of its mesh, and both are open. This is the "
                f"seepage through the face. For the edge, pass the list [{name!r}].",
                ModelWarning,
                stacklevel=4,
            )
        return name not in self._open_faces

    def fluid_content(self, fields: Fields) -> ufl.Form:
        compression = self.capacity * self.shell.thickness * fields[PRESSURE][0]
        return (compression + self.coupling * total(self._swelling(fields)[0])) * self.dx
