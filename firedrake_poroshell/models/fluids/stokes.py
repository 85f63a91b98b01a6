"""Stokes flow with Taylor–Hood elements."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from ...compiler import compiled_with
from ...geometry.interpolation import resampled
from ...geometry.names import Where, facet_ids, facet_nodes, groups_left_out
from ...geometry.quadrature import cell_measure
from ...internals import owned_nodes
from ..core.boundary_data import require_apart
from ..core.data import (
    POSITIVE,
    Data,
    Expr,
    as_expression,
    is_uniform,
    moved_to,
    periodic_mean,
    sampled_in_time,
    uniform_value,
)
from ..core.descriptions import (
    MESH_DISPLACEMENT,
    MESH_VELOCITY,
    OUTLETS,
    Convection,
    FluidBlocks,
    Inertia,
    PeriodicStart,
    Shape,
)
from ..core.flow_conditions import (
    Coronary,
    FlowRate,
    Joint,
    NoSlip,
    Pressure,
    Resistance,
    Traction,
    Velocity,
    Windkessel,
)
from ..core.model import Constraint, Interpolant, Mode, Model, as_list
from ..core.pieces import on_each_piece
from ..core.residual import terms_of
from ..core.rigid import rigid_motions
from ..core.supports import Symmetry, plane_frame
from ..core.terms import Blocks
from ..core.tractions import pressure_traction, require_outside, traction_of
from .inflow import DevelopedInflow
from .lone_vertices import cells_at_lone_vertices, gradient_jumps
from .moving_mesh import FOLLOWS_WALL, WallVelocity, add_moving_mesh
from .outlets import Chain, Circuit, Outlets, chain_of, values_of
from .rest import names_rest, with_rest
from .traction import BoundaryTraction
from .viscosity import CarreauYasuda, onward_shear_work, viscous_work

CONDITIONS = (Pressure, Traction, Velocity, FlowRate, NoSlip, Symmetry, Windkessel, Resistance, Coronary)
SAMPLES = 128
"""Of a period, for the estimate of the periodic pressure."""


class Stokes(Model):
    """Slow, viscous, incompressible flow: −div(2μ ε(u) − p I) = body_force, and div u = source.

    Args:
        mesh: Triangles in the plane, or tetrahedra.
        viscosity: The dynamic viscosity μ, or a `CarreauYasuda` law.
        bcs: `Pressure`, `Traction`, `Velocity`, `FlowRate`, `NoSlip`, `Symmetry`, `Windkessel`, `Resistance` and
            `Coronary`. One may be on "rest": the facets with no other condition and no wall. Any that are left are
            free of traction.
        body_force: A force per volume.
        source: The volume of fluid injected per volume and time.
        density: With one, the fluid has inertia, but still no convection.
        motion: A displacement of the boundary, in terms of the mesh as given. The domain and `NoSlip` follow it.

    Raises:
        ValueError: If a datum is out of its range, or two conditions share a facet.

    Attributes:
        viscosity: Under a law, that at infinite shear.
    """

    is_fluid = True
    _convection: Convection | None = None
    _original: "Stokes | None" = None

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        viscosity: Data | CarreauYasuda,
        bcs: Sequence[object] = (),
        *,
        body_force: Data = None,
        source: Data = None,
        density: Data = None,
        motion: Data = None,
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry) or (mesh.ufl_cell(), mesh.geometric_dimension) not in (
            (fd.triangle, 2),
            (fd.tetrahedron, 3),
        ):
            raise ValueError(
                f"{type(self).__name__} needs a Firedrake mesh of tetrahedra, or of triangles in the plane."
            )
        super().__init__(mesh)
        self._law = viscosity.within(self) if isinstance(viscosity, CarreauYasuda) else None
        self.viscosity = self._law.infinite_shear if self._law else self.datum("viscosity", viscosity, bounds=POSITIVE)
        self.density = None if density is None else self.datum("density", density, bounds=POSITIVE)
        self.source = None if source is None else self.datum("source", source)
        self._given = {"viscosity": viscosity, "body_force": body_force, "source": source, "density": density}
        self._given["motion"] = motion
        self.joints = [c.where for c in bcs if isinstance(c, Joint)] if isinstance(bcs, list) else []
        self._given_bcs = as_list(
            [c for c in bcs if not isinstance(c, Joint)] if self.joints else bcs, CONDITIONS, type(self).__name__
        )
        self.bcs = with_rest(mesh, self._given_bcs)
        require_apart(mesh, [c.where for c in self.bcs], "Give each part of the fluid's boundary one condition.")
        self.add_field("pressure", fd.FunctionSpace(mesh, "CG", 1), multiplier=True)
        self.add_field("velocity", fd.VectorFunctionSpace(mesh, "CG", 2))
        self._vector = (mesh.geometric_dimension,)
        self._motion = None if motion is None else add_moving_mesh(self, motion, self.bcs)
        self.mesh_velocity = None if self._motion is None else self._motion.velocity
        rigid, self._walls = [c.where for c in self.bcs if isinstance(c, NoSlip)], None
        if self._motion is not None and self._motion.given is not None and rigid:
            self._walls = WallVelocity(self._motion, rigid)

        # Degree 4 integrates the divergence exactly on quadratic cells, which conserves mass to rounding.
        is_plain = mesh.ufl_coordinate_element().degree() == 1 and is_uniform(self.viscosity)
        self.dx = cell_measure(mesh, 2 if is_plain else 4)
        u, v, q = self.trial["velocity"], self.test["velocity"], self.test["pressure"]
        # Loops over the directions compile sooner than their unrolled terms, and run as fast.
        looped = compiled_with(self.dx, unroll_indexsum=0)
        self.damping["velocity", "velocity"] += viscous_work(self.viscosity, u, v) * looped
        self.damping["pressure", "velocity"] += -q * fd.div(u) * self.dx
        if (cells := cells_at_lone_vertices(mesh)) is not None:
            self.damping["pressure", "pressure"] += -gradient_jumps(cells, self.viscosity, self.trial["pressure"], q)
        if self.density is not None:
            self.settings["fluid inertia"] = True
            self.inertia["velocity", "velocity"] += fd.dot(self.density * u, v) * cell_measure(mesh, 5)
            if self.mesh_velocity is not None:
                self._add_mesh_drift()
        if self._law is not None:
            self.settings["shear thinning"] = True
            self._add_thinning(self._law, viscous_work, cell_measure(mesh, 5))
        self.body_force = None if body_force is None else self.datum("body_force", body_force, self._vector)
        if self.body_force is not None:
            self.loads["velocity"] += fd.dot(self.body_force, v) * self.dx(degree=5)
        if self._developed:
            self._add_developed_ends()
        if self.source is not None:
            self.loads["pressure"] += -self.source * q * self.dx(degree=5)

        self._inlets: dict[str, DevelopedInflow] = {}
        self._drives: dict[str, list[ufl.Form]] = {"pressures": [], "areas": [], "inflows": []}
        self.chains: list[Chain] = []
        # Where conditions meet the later one wins, and a wall must hold the rim of an inlet.
        for condition in sorted(self.bcs, key=lambda c: isinstance(c, NoSlip)):
            self._add_condition(condition)
        self._outlets = Outlets(self, self.chains) if self.chains else None
        self.tractions = {"": BoundaryTraction(self)}
        self._own_terms = terms_of(self)

    def _add_mesh_drift(self) -> None:
        """A rate at a node that moves with w has w·∇u in it, which is no acceleration."""
        u, v = self.trial["velocity"], self.test["velocity"]
        form = self._drift(None, u, v)
        self.quasilinear["velocity", "velocity"] += form
        self._convection = Convection(form, self._drift, None)

    def _drift(self, _: Expr, u: Expr, v: Expr) -> ufl.Form:
        return self.density * -fd.inner(fd.dot(fd.grad(u), self.mesh_velocity), v) * cell_measure(self.mesh, 5)

    def beside(self, wall: Where, moving: bool = False, joint: Where | None = None) -> "Stokes":
        """This fluid, or a copy whose mesh is `moving` with a wall, or whose condition on "rest" leaves that out."""
        if self.moving and not moving:
            raise ValueError("A fluid that has a motion can only meet the wall of a FluidShell(..., moving=True).")
        if not moving and not any(names_rest(self.mesh, condition.where) for condition in self._given_bcs):
            return self
        given = self._given | ({"motion": FOLLOWS_WALL} if moving and not self.moving else {})
        bcs = with_rest(self.mesh, self._given_bcs, [wall]) + ([] if joint is None else [Joint(joint)])
        copy = type(self)(self.mesh, bcs=bcs, **given)
        copy._original = self
        return copy

    def stated_by(self) -> tuple[Model, str]:
        if (original := self._original) is not None and (
            [id(term.form) for term in terms_of(original)] != [id(term.form) for term in original._own_terms]
        ):
            raise ValueError(
                "A term was added to a fluid that has a condition on 'rest' or a moving wall, but the coupled model "
                "holds a copy of that fluid. Add the term to model.fluid or model.outer, in the fields of that copy."
            )
        return self, ""

    def ds(self, where: Where) -> ufl.Measure:
        return fd.ds(facet_ids(self.mesh, where), domain=self.mesh, degree=5)

    def viscous_stress(self, u: Expr) -> Expr:
        return 2 * self._viscosity_in(u) * fd.sym(fd.grad(u))

    def _viscosity_in(self, u: Expr) -> Expr:
        return self.viscosity + self._law.excess(u) if self._law else self.viscosity

    @property
    def _held(self) -> list[Where]:
        return [c.where for c in self.bcs if isinstance(c, Velocity | FlowRate | NoSlip | Symmetry)]

    @property
    def _developed(self) -> list[Where]:
        return [c.where for c in self.bcs if isinstance(c, Pressure | Circuit) and c.developed]

    def _add_thinning(self, law: CarreauYasuda, work: Callable[..., Expr], measure: ufl.Measure) -> None:
        w, v = self.solution["velocity"], self.test["velocity"]
        if self.density is None:
            # With no inertia, earlier steps tell nothing about the next one's viscosity.
            self.nonlinear["velocity"] += work(law.excess(w), w, v) * measure
        else:
            self.quasilinear["velocity", "velocity"] += work(law.excess(w), self.trial["velocity"], v) * measure

    def _add_developed_ends(self) -> None:
        work, ds = partial(onward_shear_work, fd.FacetNormal(self.mesh)), self.ds(self._developed)
        self.asymmetric["velocity", "velocity"] += (
            work(self.viscosity, self.trial["velocity"], self.test["velocity"]) * ds
        )
        if self._law is not None:
            self._add_thinning(self._law, work, ds)

    def _add_condition(self, condition: object) -> None:
        assert isinstance(condition, CONDITIONS)
        where, space = condition.where, self.spaces["velocity"]
        n, nodes = fd.FacetNormal(self.mesh), facet_nodes(space, where)
        if isinstance(condition, Pressure | Traction):
            self._add_traction(traction_of(condition, self), where)
        elif isinstance(condition, Circuit):
            if (chain := chain_of(condition, self)).resistances:
                self.chains.append(chain)
            else:
                self._add_traction(pressure_traction(chain.distal_pressure, self.mesh), where)
        elif isinstance(condition, Symmetry):
            self.constraints.append(Constraint("velocity", nodes, self._mirror_normal(condition)))
        elif isinstance(condition, Velocity):
            velocity = self.datum(f"The velocity on {where!r}", condition.velocity, self._vector)
            self._drives["inflows"].append(-fd.dot(velocity, n) * self.ds(where))
            self.constraints.append(Constraint("velocity", nodes, None, Interpolant(velocity, space)))
        elif isinstance(condition, FlowRate):
            inlet = self._inlet(condition)
            self.constraints += [Constraint("velocity", cap.nodes, None, inlet, True, cap.normal) for cap in inlet.caps]
        else:
            self.constraints.append(Constraint("velocity", nodes, None, self._walls))

    def _add_traction(self, traction: Expr, where: Where) -> None:
        self.loads["velocity"] += fd.dot(traction, self.test["velocity"]) * self.ds(where)
        self._drives["pressures"].append(-fd.dot(traction, fd.FacetNormal(self.mesh)) * self.ds(where))
        self._drives["areas"].append(1 * self.ds(where))

    def _mirror_normal(self, mirror: Symmetry) -> np.ndarray:
        require_outside(self.mesh, mirror.where)
        normal, n, ds = plane_frame(mirror, *self._vector)[:1], fd.FacetNormal(self.mesh), self.ds(mirror.where)
        if fd.assemble((1 - fd.dot(n, fd.Constant(normal[0])) ** 2) * ds) > 1e-6 * fd.assemble(1 * ds):
            raise ValueError(f"Symmetry({mirror.where!r}): the facets do not lie in a plane with normal {normal[0]}.")
        return normal

    def _inlet(self, condition: FlowRate) -> DevelopedInflow:
        where = condition.where
        inflow = self.datum(f"The inflow on {where!r}", condition.inflow)
        if not is_uniform(inflow):
            raise ValueError(f"The inflow on {where!r} is a total, so it cannot vary in space.")
        self.rely_on_shape(self.mesh)
        mirrors = [other.where for other in self.bcs if isinstance(other, Symmetry)]
        is_unsteady = condition.profile == "womersley" and self.density is not None
        diffusivity = self.viscosity / self.density if is_unsteady else None
        self._inlets[repr(where)] = inlet = DevelopedInflow(
            self, condition, inflow, mirrors, diffusivity, self.mesh_velocity
        )
        return inlet

    def begin_step(self, earlier: Mapping[str, np.ndarray], step: float) -> None:
        velocity = earlier.get("velocity")
        if velocity is not None and self._motion is not None:
            velocity = velocity - self._motion.velocity.dat.data_ro.ravel()
        for inlet in self._inlets.values():
            inlet.begin_step(velocity, step)

    def take_shape(self, shape: Shape) -> None:
        assert self._motion is not None
        velocity = self._motion.velocity.dat.data_wo
        velocity[:] = shape.fields[MESH_VELOCITY].reshape(velocity.shape) if shape.fields else 0
        if self._walls is not None:
            self._walls.sweep.take(shape, MESH_DISPLACEMENT)
        if self._outlets is not None:
            self._outlets.move_with(self._motion.velocity)

    def own_blocks(self) -> FluidBlocks:
        p, q = self.trial["pressure"], self.test["pressure"]
        mass = Blocks({("pressure", "pressure"): p * q / (2 * self.viscosity) * self.dx})
        outlets = [chain.where for chain in self.chains]
        blocks = FluidBlocks(self.mesh, mass, outlets, self._periodic_start)
        if self._outlets is not None:
            blocks.relaxation_time, blocks.circuits = self._outlets.relaxation_time, self._outlets
            blocks.drives = self._drivers
        if self.density is not None:
            blocks.inertia = Inertia(self.density, self._viscosity_in, self.viscosity, self._held, self._convection)
        return blocks

    def _periodic_start(self, time: fd.Constant, period: float, compliance: float) -> PeriodicStart:
        assert self._outlets is not None
        times, is_pressure = float(time) + period * np.arange(SAMPLES) / SAMPLES, bool(self._drives["pressures"])

        def measure() -> list[float]:
            drive = self._total("pressures") / self._total("areas") if is_pressure else self.given_inflow()
            return [drive, *values_of([feed for chain in self.chains for feed in chain.feeds])]

        samples = sampled_in_time(measure, time, times).T
        return self._outlets.periodic_start(period, compliance, samples[0], is_pressure, samples[1:])

    @property
    def _drivers(self) -> list[Expr | ufl.Form]:
        """All that `_periodic_start` reads."""
        circuits = [item for chain in self.chains for item in (*chain.resistances, *chain.capacitances, *chain.feeds)]
        forms = [form for forms in self._drives.values() for form in forms if isinstance(form, ufl.Form)]
        return [*circuits, *forms, *(inlet.inflow for inlet in self._inlets.values())]

    def _total(self, drive: str) -> float:
        return float(sum(fd.assemble(form) for form in self._drives[drive] if isinstance(form, ufl.Form)))

    def given_inflow(self) -> float:
        """What its `FlowRate` and `Velocity` conditions bring in now."""
        return sum(float(uniform_value(inlet.inflow)) for inlet in self._inlets.values()) + self._total("inflows")

    def check_model(self, covered: Sequence[Where] = ()) -> list[str]:
        slanted = [warning for inlet in self._inlets.values() for warning in inlet.check_model()]
        return self._forgotten_faces(covered) + self._reversed_waveforms() + slanted

    def _reversed_waveforms(self) -> list[str]:
        """An outlet may take a negative inflow, but not more than the inlets bring."""
        found = {where: periodic_mean(inlet.inflow) for where, inlet in self._inlets.items()}
        means = {where: mean for where, mean in found.items() if mean is not None}
        if sum(means.values()) >= -1e-3 * sum(map(abs, means.values())):
            return []
        return [
            f"The mean inflow on {min(means, key=means.__getitem__)} is negative, so the fluid runs backwards. "
            "SimVascular counts inflow as negative: read its files with scale=-1."
        ]

    def _forgotten_faces(self, covered: Sequence[Where]) -> list[str]:
        forgotten = groups_left_out(self.mesh, [*covered, *self.joints, *(condition.where for condition in self.bcs)])
        if not forgotten:
            return []
        return [
            f"The fluid's boundary has no condition on {', '.join(forgotten)}, so it is open there, at zero pressure. "
            "If that is meant, say so with Pressure(where, 0). If it is wall, add it to the wall's faces or to NoSlip."
        ]

    def rigid_motions(self) -> list[Mode]:
        positions = resampled(self.mesh.coordinates, self.spaces["velocity"])
        return on_each_piece(rigid_motions("velocity", positions.dat.data_ro), self.spaces)

    def constant_pressures(self) -> list[Mode]:
        return on_each_piece([{"pressure": np.ones(owned_nodes(self.spaces["pressure"]))}], self.spaces)

    def set_pressure(self, fields: Mapping[str, fd.Function], pressure: Data) -> None:
        pressure = as_expression("initial_pressure", pressure)
        fields["pressure"].interpolate(moved_to(self.mesh, "initial_pressure", pressure)[0])
        if self._outlets is not None:
            self._outlets.set_pressure(fields[OUTLETS], fields["pressure"], fields["velocity"])

    def set_start(self, fields: Mapping[str, fd.Function]) -> None:
        if self._outlets is not None:
            self._outlets.set_start(fields[OUTLETS])
