"""A guess for a contact solve, from the solution on the mesh that its own was refined from."""

import firedrake as fd
import numpy as np

from ...geometry.entities import cell_values, parents_in
from ...models.contact.constrained_body import Contact
from .contact_state import ContactState
from .interior_point import Guess


def guess_from(coarse: ContactState, contact: Contact) -> Guess:
    """Each node takes the mean over the parents of its cells."""
    if not isinstance(coarse, ContactState) or list(coarse.model.unilateral) != contact.unilateral:
        raise TypeError("start must be the state of a contact solve with the same kind of body and obstacles.")
    if (parents := parents_in(coarse.model.mesh, contact.mesh)) is None:
        raise ValueError("start must be a state whose mesh refine has turned into this solver's.")

    def at_nodes(field: fd.Function, space: fd.FunctionSpace) -> np.ndarray:
        nodes, values = space.cell_node_map().values_with_halo, np.zeros(space.node_set.total_size)
        counts = np.bincount(nodes.ravel(), minlength=len(values))
        np.add.at(values, nodes, cell_values(field).mean(axis=1)[parents])
        return np.asarray(values / np.maximum(counts, 1))[: space.dof_dset.size]

    spaces = {name: site.space for name, site in contact.sites.items()}
    pressures = {name: at_nodes(coarse[name], space) for name, space in spaces.items()}
    return Guess(pressures, {name: at_nodes(coarse.gap, space) for name, space in spaces.items()})
