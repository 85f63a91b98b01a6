"""Biot's consolidation of a solid in two or three dimensions."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl

from ...geometry.names import Where, facet_nodes
from ..core.boundary_data import Projected, require_apart
from ..core.data import POSITIVE, Data, Expr, as_expression, moved_to
from ..core.descriptions import PoreBlocks
from ..core.materials import Elastic, Pores
from ..core.model import Constraint, Interpolant, Mode, Model, Output, require_degree
from ..core.pieces import on_each_piece
from ..core.terms import Blocks, Fields
from .darcy import dang_stabilisation, darcy_flux, falling_flux, resistivity
from .drainage import Drainage, Drained, Flux, Leaky, by_boundary
from .solid import Solid, effective_stress

PRESSURE, FLUX = "pore_pressure", "darcy_flux"
FORMULATIONS = ("mixed", "two_field")


def lumping(mesh: fd.MeshGeometry, resistance: Expr, q: Expr, v: Expr) -> Expr:
    """What the vertex rule adds to the mean of v · resistance q over a cell, for linear q and v.

    Unlike that rule itself, this reads the permeability inside the cell, so it may jump between cells.
    """
    d = mesh.topological_dimension
    spread = fd.Constant(((d + 1) * np.eye(d) - 1) / ((d + 1) * (d + 2)))
    return fd.inner(resistance * fd.grad(q) * fd.Jacobian(mesh) * spread, fd.grad(v) * fd.Jacobian(mesh))


def displacement_element(cell: ufl.Cell, degree: int | None, pressure: fd.FiniteElement) -> fd.FiniteElementBase:
    """Lagrange elements of the given degree, or by default ones whose divergence controls the pressure."""
    if degree is not None:
        return fd.FiniteElement("CG", cell, degree)
    element = fd.FiniteElement("CG", cell, pressure.degree() + (1 if pressure.family() == "Lagrange" else 2))
    if cell == fd.tetrahedron and pressure.degree() == 0:
        # Quadratics have no node on a face, and so cannot feel every jump of the pressure.
        return fd.NodalEnrichedElement(element, fd.FiniteElement("FacetBubble", cell, 3))
    return element


class Biot(Model):
    """A poroelastic solid, in plane strain or in space.

        −div(2μ ε(u) + λ div(u) I − α p I) = body_force,   ∂ₜ(c₀ p + α div u) + div q = source,   q = −K ∇p / μ_f

    Args:
        mesh: Triangles in the plane, or tetrahedra.
        material: The drained `Elastic` constants.
        pores: The pore space and its fluid. The permeability may be a tensor.
        bcs: `Clamped`, `Symmetry`, `Roller`, and the total `Traction` or `Pressure`. Other boundaries are unloaded.
        drainage: `Drained`, `Leaky` or `Flux` for the whole boundary, or a dict of them by boundary. The rest is
            sealed.
        body_force: A force per volume.
        source: The volume of fluid injected per volume and time.
        formulation: "mixed" has the flux q as an unknown and conserves mass in each cell. "two_field" has only u and
            a continuous p, which overshoots beside a drained boundary when the step is short.
        pressure_degree: The default is 0 if mixed, and otherwise 1.
        degree: The degree of the displacement. The default is stable with no storage and no flow.
        flux_family: "RT", or the larger "BDM" for cells that are much wider than they are thick, where
            Raviart–Thomas elements delay the flow across them.

    Raises:
        ValueError: If a datum is out of its range, or the mesh or a condition does not suit a solid.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        material: Elastic,
        pores: Pores,
        bcs: Sequence[object] = (),
        drainage: Drainage | Mapping[Where, Drainage] | None = None,
        *,
        body_force: Data = None,
        source: Data = None,
        formulation: str = "mixed",
        pressure_degree: int | None = None,
        degree: int | None = None,
        flux_family: str = "RT",
    ) -> None:
        _check_arguments(mesh, material, pores, formulation)
        if flux_family not in (("RT", "BDM") if formulation == "mixed" else ("RT",)):
            raise ValueError(f"flux_family is 'RT' or 'BDM', and only for the mixed form, but is {flux_family!r}.")
        self.is_mixed, cell = formulation == "mixed", mesh.ufl_cell()
        lowest = 0 if self.is_mixed else 1
        for name, value, least in (("pressure_degree", pressure_degree, lowest), ("degree", degree, 1)):
            if value is not None:
                require_degree(name, value, least)
        self.pressure_degree = k = lowest if pressure_degree is None else int(pressure_degree)
        element = (
            fd.FiniteElement("DG", cell, k, variant="integral") if self.is_mixed else fd.FiniteElement("CG", cell, k)
        )
        self.skeleton = Solid(mesh, displacement_element(cell, degree, element), material, bcs, body_force)
        super().__init__(mesh, self.skeleton)
        self.pores = pores = pores.within(self)
        self.dx = self.skeleton.measure(k + max(k, self.skeleton.degree - 1), pores.biot, pores.storage)
        self.add_field(PRESSURE, fd.FunctionSpace(mesh, element), multiplier=True)

        u, p, w = self.trial["displacement"], self.trial[PRESSURE], self.test[PRESSURE]
        self.damping[PRESSURE, "displacement"] += -pores.biot * w * fd.div(u) * self.dx
        self.storage[PRESSURE, PRESSURE] += -pores.storage * p * w * self.dx
        if source is not None:
            self.loads[PRESSURE] += -self.datum("source", source) * w * self.dx(degree=2 * k + 4)
        self.drainage = by_boundary(drainage, "drainage")
        require_apart(mesh, list(self.drainage), "Give each part of the boundary one condition on the pore fluid.")
        if self.is_mixed:
            self._add_mixed_flow(flux_family)
        else:
            self._add_primal_flow()
        self._add_outputs()

    def _add_mixed_flow(self, family: str) -> None:
        k, pores = self.pressure_degree, self.pores
        space = fd.FunctionSpace(self.mesh, family, k + 1)
        self.normal_flux_degree = k if family == "RT" else k + 1
        self.add_field(FLUX, space)
        q, v, n = self.trial[FLUX], self.test[FLUX], fd.FacetNormal(self.mesh)
        work = fd.dot(resistivity(pores) * q, v)
        if k == 0:
            # With the exact integral, the pressure overshoots by 1 to 2% where a step is shorter than h²/c_v.
            work += lumping(self.mesh, resistivity(pores), q, v)
        self.damping[FLUX, FLUX] += work * self.skeleton.measure(2 * k + 2, pores.permeability, pores.viscosity)
        self.damping[PRESSURE, FLUX] += -self.test[PRESSURE] * fd.div(q) * self.skeleton.measure(2 * k)
        if pores.body_force is not None:
            self.loads[FLUX] += fd.dot(pores.body_force, v) * self.skeleton.measure(k + 1, pores.body_force)

        sealed, passage = facet_nodes(space, "on_boundary"), fd.dot(q, n) * fd.dot(v, n)
        for where, condition in self.drainage.items():
            ds, nodes = self.skeleton.ds(where), facet_nodes(space, where)
            sealed = np.setdiff1d(sealed, nodes)
            if isinstance(condition, Drained | Leaky):
                self.loads[FLUX] += -self._outside_pressure(where, condition) * fd.dot(v, n) * ds
            if isinstance(condition, Leaky):
                self.damping[FLUX, FLUX] += passage / self._conductance(condition) * ds
            if isinstance(condition, Flux):
                load = self._outflow(where, condition) * fd.dot(v, n) * ds
                self.rely_on_shape(self.mesh)
                self.constraints.append(Constraint(FLUX, nodes, None, Projected(passage * ds, load, nodes)))
        self.seal = Constraint(FLUX, sealed)
        self.constraints.append(self.seal)

    def _add_primal_flow(self) -> None:
        space, p, w, pores = self.spaces[PRESSURE], self.trial[PRESSURE], self.test[PRESSURE], self.pores
        dx = self.skeleton.measure(2 * self.pressure_degree - 2, pores.permeability, pores.viscosity)
        self.damping[PRESSURE, PRESSURE] += fd.dot(darcy_flux(pores, p), fd.grad(w)) * dx
        if pores.body_force is not None:
            self.loads[PRESSURE] += -fd.dot(falling_flux(pores), fd.grad(w)) * dx
        for where, condition in self.drainage.items():
            if isinstance(condition, Drained):
                value = Interpolant(self._outside_pressure(where, condition), space)
                self.constraints.append(Constraint(PRESSURE, facet_nodes(space, where), None, value))
            elif isinstance(condition, Leaky):
                conductance, ds = self._conductance(condition), self.skeleton.ds(where)
                self.damping[PRESSURE, PRESSURE] += -conductance * p * w * ds
                self.loads[PRESSURE] += -conductance * self._outside_pressure(where, condition) * w * ds
            elif isinstance(condition, Flux):
                self.loads[PRESSURE] += self._outflow(where, condition) * w * self.skeleton.ds(where)

    def _outside_pressure(self, where: Where, condition: Drained | Leaky) -> Expr:
        return self.datum(f"The pore pressure on {where!r}", condition.pressure)

    def _conductance(self, condition: Leaky) -> Expr:
        return self.datum("conductance", condition.conductance, bounds=POSITIVE)

    def _outflow(self, where: Where, condition: Flux) -> Expr:
        return self.datum(f"The flux through {where!r}", condition.outward)

    def _darcy_flux(self, fields: Fields) -> Expr:
        if self.is_mixed:
            return fields[FLUX]
        flux = darcy_flux(self.pores, fields[PRESSURE])
        return flux if self.pores.body_force is None else flux + falling_flux(self.pores)

    def _add_outputs(self) -> None:
        def effective(fields: Fields) -> Expr:
            return effective_stress(self.skeleton.material, fields["displacement"])

        def total(fields: Fields) -> Expr:
            return effective(fields) - self.pores.biot * fields[PRESSURE] * fd.Identity(self.mesh.geometric_dimension)

        degree = max(self.skeleton.degree - 1, self.pressure_degree)
        self.outputs["effective_stress"] = Output(self.mesh, degree, effective)
        self.outputs["stress"] = Output(self.mesh, degree, total)
        if not self.is_mixed:
            self.outputs[FLUX] = Output(self.mesh, self.pressure_degree - 1, self._darcy_flux)

    def own_blocks(self) -> PoreBlocks:
        storage = self.pores.biot**2 / self.skeleton.bulk_modulus

        def swelling() -> Blocks:
            return Blocks({(PRESSURE, PRESSURE): -storage * (self.trial[PRESSURE] * self.test[PRESSURE]) * self.dx})

        flux, drag = FLUX if self.is_mixed else None, dang_stabilisation(self.pores)
        return PoreBlocks(self.mesh, PRESSURE, flux, self.pores.storage, storage, swelling, drag, self.skeleton.mass)

    def constant_pressures(self) -> list[Mode]:
        level = fd.Function(self.spaces[PRESSURE]).interpolate(fd.Constant(1))
        return on_each_piece([{PRESSURE: level.dat.data_ro}], self.spaces)

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        pressure = as_expression("initial_pressure", pressure)
        fields[PRESSURE].interpolate(moved_to(self.mesh, "initial_pressure", pressure)[0])

    def seepage(self, fields: Fields, where: Where) -> ufl.Form:
        return fd.dot(self._darcy_flux(fields), fd.FacetNormal(self.mesh)) * self.skeleton.ds(where)

    def fluid_content(self, fields: Fields) -> ufl.Form:
        return (self.pores.storage * fields[PRESSURE] + self.pores.biot * fd.div(fields["displacement"])) * self.dx


def _check_arguments(mesh: fd.MeshGeometry, material: Elastic, pores: Pores, formulation: str) -> None:
    shapes = ((fd.triangle, 2), (fd.tetrahedron, 3))
    if not isinstance(mesh, fd.MeshGeometry) or (mesh.ufl_cell(), mesh.geometric_dimension) not in shapes:
        raise ValueError("Biot needs a Firedrake mesh of tetrahedra, or of triangles in the plane.")
    if not isinstance(material, Elastic) or not isinstance(pores, Pores):
        raise TypeError(f"Biot needs Elastic and Pores, but got {type(material).__name__} and {type(pores).__name__}.")
    if formulation not in FORMULATIONS:
        raise ValueError(f"Unknown formulation {formulation!r}. Choose {' or '.join(map(repr, FORMULATIONS))}.")
    if pores.normal_permeability is not None:
        raise ValueError("normal_permeability belongs to a shell. Give a solid's permeability as a tensor.")
    shape, dimension = pores.permeability.ufl_shape, mesh.geometric_dimension
    if shape not in ((), (dimension, dimension)):
        raise ValueError(f"The permeability has shape {shape}, but the mesh has {dimension} dimensions.")
