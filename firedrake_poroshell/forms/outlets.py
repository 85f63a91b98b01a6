"""The outlets' circuits as forms. Firedrake's Real space would rule out a direct solver, so they are fields.

On each outlet, a linear field has three components: the pressure before each of its resistances, and a multiplier that
makes the first uniform. That is exact. Everywhere else the field is held at zero.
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
    space, scalars = fd.VectorFunctionSpace(mesh, "CG", 1, dim=3), fd.FunctionSpace(mesh, "CG", 1)
    p, q, is_free, terms = fd.TrialFunction(space), fd.TestFunction(space), np.zeros((3, local_nodes(space)), bool), []
    for chain in fluid.chains:
        (nodes, *others), ds = separate_nodes(scalars, boundary_facets(mesh, [chain.where])), fluid.ds(chain.where)
        if others or anywhere(mesh.comm, is_free[0, nodes].any()):
            raise ValueError(f"As a form, the outlet {chain.where!r} must be one piece that touches no other outlet.")
        numbers, last = global_nodes(scalars)[nodes], len(chain.resistances) - 1
        is_free[: last + 1, nodes] = True
        is_free[2, nodes[numbers != min(mesh.comm.allreduce(np.sort(numbers)[:1].tolist()))]] = True
        share, along = fd.Constant(1 / fd.assemble(1 * ds)), fd.Identity(len(n)) - fd.outer(n, n)
        flows = sum(fd.dot(along * fd.grad(p[i]), fd.grad(q[j])) for i, j in ((0, 2), (2, 0)))
        for i, resistance in enumerate(chain.resistances):
            drop = fd.Constant(np.eye(3)[i] - (i < last) * np.eye(3)[i + 1])
            flows -= share * fd.dot(drop, p) * fd.dot(drop, q) / resistance
        terms += [
            Term(Label.DISSIPATIVE, prefix + VELOCITY, name, p[0] * fd.dot(fluid.test[VELOCITY], n) * ds),
            Term(Label.DISSIPATIVE, name, name, flows * ds),
            Term(Label.STORING, name, name, -share * chain.capacitance * p[last] * q[last] * ds),
            Term(Label.LOAD, name, "", -share * chain.distal_pressure / chain.resistances[last] * q[last] * ds),
        ]
    return space, terms, [Constraint(name, np.flatnonzero(~is_free[i]), np.eye(3)[[i]]) for i in range(3)]
