"""The result of a contact solve."""

import firedrake as fd
import numpy as np

from ...algebra.assembly import Assembly
from ...algebra.blocks import Vector, only
from ...models.contact.constrained_body import Contact
from ..equilibrium import reactions
from ..state import State


class ContactState(State):
    """A `State` with the further fields "gap", "contact_zone", "contact_pressure" and "contact_line_force".

    Attributes:
        contact_force: The magnitude of the obstacles' total reaction.
        contact_reactions: The force that each obstacle exerts on the body, in rows of three components.
        contact_area: The area of the contact zone on the faces.
        history: For each step, the relative residuals "equilibrium", "penetration" and "complementarity", and the
            largest "change" in a contact pressure.
    """

    def __init__(
        self, assembly: Assembly, values: Vector, load: Vector, touching: Vector, weights: Vector, history: np.ndarray
    ) -> None:
        model = assembly.model
        assert isinstance(model, Contact)
        super().__init__(assembly, values, reactions(assembly, load, values, {}), len(history))
        self.history = history

        components = model.spaces["displacement"].block_size
        self.contact_reactions = np.zeros((len(model.obstacles), 3))
        for reaction, names in zip(self.contact_reactions, model.fields_of, strict=True):
            forces = -assembly.damping.times(only(values, names), ["displacement"])["displacement"]
            reaction[-components:] = model.comm.allreduce(forces.reshape(-1, components).sum(axis=0))
        self.contact_force = float(np.linalg.norm(self.contact_reactions.sum(axis=0)))

        faces = [name for name, site in model.sites.items() if site.edges is None]
        self.contact_area = float(model.comm.allreduce(sum(weights[name] @ touching[name] for name in faces)))

        zone = fd.Function(fd.FunctionSpace(model.mesh, "DG", 0), name="contact_zone")
        cells, shares = zone.cell_node_map().values[:, 0], zone.dat.data
        for name, site in model.sites.items():
            marks = fd.Function(site.space)
            marks.dat.data_wo[:] = touching[name]
            nodal = marks.dat.data_ro_with_halos[marks.cell_node_map().values]
            shares[cells] = np.maximum(shares[cells], nodal.mean(axis=1) if name in faces else nodal.max(axis=1))
        self._functions["contact_zone"] = zone
