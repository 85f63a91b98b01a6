"""The outlets' circuits as forms. Firedrake's Real space would rule out a direct solver, so they are fields.

On each outlet, a linear field has a component for each unknown of its circuit, and last a multiplier that makes the
first uniform. That is exact. Everywhere else the field is held at zero.
"""

import firedrake as fd
import numpy as np

from ..geometry.names import boundary_facets
from ..internals import global_nodes, local_nodes
from ..models.core.descriptions import OUTLETS, VELOCITY
from ..models.core.model import Constraint
from ..models.core.residual import Label, Term
from ..models.fluids.inlet_caps import separate_nodes
from ..models.fluids.stokes import Stokes
from ..parallel import anywhere


def outlet_forms(fluid: Stokes, prefix: str) -> tuple[fd.FunctionSpace, list[Term], list[Constraint]]:
    mesh, name, n = fluid.mesh, prefix + OUTLETS, fd.FacetNormal(fluid.mesh)
    size = 1 + max(2, *(len(chain.resistances) for chain in fluid.chains))
    space, scalars = fd.VectorFunctionSpace(mesh, "CG", 1, dim=size), fd.FunctionSpace(mesh, "CG", 1)
    p, q, terms = fd.TrialFunction(space), fd.TestFunction(space), []
    is_free, tie = np.zeros((size, local_nodes(space)), bool), size - 1
    for chain in fluid.chains:
        (nodes, *others), ds = separate_nodes(scalars, boundary_facets(mesh, [chain.where])), fluid.ds(chain.where)
        if others or anywhere(mesh.comm, is_free[0, nodes].any()):
            raise ValueError(f"As a form, the outlet {chain.where!r} must be one piece that touches no other outlet.")
        numbers = global_nodes(scalars)[nodes]
        is_free[: len(chain.resistances), nodes] = True
        is_free[tie, nodes[numbers != min(mesh.comm.allreduce(np.sort(numbers)[:1].tolist()))]] = True
        share, along = fd.Constant(1 / fd.assemble(1 * ds)), fd.Identity(len(n)) - fd.outer(n, n)
        flows = sum(fd.dot(along * fd.grad(p[i]), fd.grad(q[j])) for i, j in ((0, tie), (tie, 0)))
        for row, resistance in zip(chain.drops, chain.resistances, strict=True):
            drop = fd.Constant(np.pad(row, (0, size - len(row))))
            flows -= share * fd.dot(drop, p) * fd.dot(drop, q) / resistance
        stored = sum(capacitance * p[i] * q[i] for i, capacitance in enumerate(chain.capacitances))
        terms += [
            Term(Label.DISSIPATIVE, prefix + VELOCITY, name, p[0] * fd.dot(fluid.test[VELOCITY], n) * ds),
            Term(Label.DISSIPATIVE, name, name, flows * ds),
            Term(Label.STORING, name, name, -share * stored * ds),
            Term(Label.LOAD, name, "", -share * sum(feed * q[i] for i, feed in enumerate(chain.feeds)) * ds),
        ]
    return space, terms, [Constraint(name, np.flatnonzero(~is_free[i]), np.eye(size)[[i]]) for i in range(size)]
