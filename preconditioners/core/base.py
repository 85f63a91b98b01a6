"""What every preconditioner shares: prefixes, set-up, inner solvers, failure, logging and viewing."""

import ctypes
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from firedrake.petsc import PETSc

from ...warning_classes import InnerSolverWarning
from .garbage import OwnedByPETSc, collect, set_aside
from .inner import DIRECT, CoarseSolver, InnerSolver, InnerSolverError
from .internals import appctx_of
from .options import Options, names_under

RADIUS = "ksp_minres_radius"
UNBOUNDED_MINRES = {RADIUS: 1e300}
"""By default PETSc's MINRES stops, and calls that convergence, once the solution's norm passes 6.7e7."""


def supplied(pc: PETSc.PC, key: str) -> Any:
    """An entry of `appctx` that only this package's solvers make."""
    if (entry := appctx_of(pc.getDM()).get(key)) is None:
        name = type(pc.getPythonContext()).__name__
        raise ValueError(f"{name} needs appctx[{key!r}], which the presets of this package's solvers supply.")
    return entry


class Preconditioner(OwnedByPETSc, ABC):
    """The context of a PETSc Python preconditioner.

    A subclass sets `name`. Its own options are `-pc_<name>_*`, and those of its inner solvers `-<name>_<label>_*`,
    both after the outer solver's prefix. Any option there that `initialize` did not ask for is an error.

    If an inner solver fails, a warning names it and the outer solver stops with DIVERGED_PC_FAILED.
    """

    name: ClassVar[str]

    def __init__(self) -> None:
        self.solvers: dict[str, InnerSolver] = {}
        self._initialized = False
        self._ready = False
        self._lasting: set[str] | None = None
        self._setup_event = PETSc.Log.Event(f"{type(self).__name__}SetUp")
        self._apply_event = PETSc.Log.Event(f"{type(self).__name__}Apply")

    @abstractmethod
    def initialize(self, pc: PETSc.PC) -> None:
        """Read `self.options` and create the inner solvers. Called once."""

    @abstractmethod
    def update(self, pc: PETSc.PC) -> None:
        """Build all that depends on the matrix's values. Called after `initialize`, and whenever they change."""

    @abstractmethod
    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Overwrite y with the preconditioner applied to x."""

    def describe(self) -> list[str]:
        """Lines for `view` to print above the inner solvers."""
        return []

    def inner_solver(
        self, pc: PETSc.PC, label: str, defaults: Mapping[str, object] = DIRECT, *, is_coarse: bool = False
    ) -> InnerSolver:
        """Create the solver with the prefix `<name>_<label>_`, whose log event is `<Class>_<label>`."""
        kind, event = CoarseSolver if is_coarse else InnerSolver, f"{type(self).__name__}_{label}"
        self.solvers[label] = kind(pc, f"{self.prefix}{label}_", defaults, event)
        return self.solvers[label]

    # PETSc calls the methods below.

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if ksp.getType() == "minres" and not PETSc.Options(ksp.getOptionsPrefix()).hasName(RADIUS):
            # The Krylov method has read its options by now, and petsc4py lacks this function.
            set_radius = ctypes.CDLL(PETSc.__file__).KSPMINRESSetRadius
            set_radius(ctypes.c_void_p(ksp.handle), ctypes.c_double(UNBOUNDED_MINRES[RADIUS]))

    def setUp(self, pc: PETSc.PC) -> None:
        self._ready = False
        with self._setup_event, _reporting_failure(pc):
            if not self._initialized:
                self._lasting = set(vars(self))
                outer = pc.getOptionsPrefix() or ""
                self.prefix = f"{outer}{self.name}_"
                self.options = Options(f"{outer}pc_{self.name}_")
                self.initialize(pc)
                self._reject_unknown_options()
                self._initialized = True
            self.update(pc)
            self._ready = True
        collect(pc.comm)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._ready:
            with self._apply_event, _reporting_failure(pc):
                self.precondition(x, y)
                return
        # Krylov methods look for a failed preconditioner only when they meet a norm that is not finite.
        y.array_w[:] = float("inf")

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII or not self._initialized:
            return
        for line in self.describe():
            viewer.printfASCII(f"  {line}\n")
        for label, solver in self.solvers.items():
            viewer.printfASCII(f"  Inner solver {label}:\n")
            viewer.addASCIITab(2)
            solver.ksp.view(viewer)
            viewer.subtractASCIITab(2)

    def reset(self, pc: PETSc.PC) -> None:
        """Drop all that a set-up made."""
        made = [name for name in vars(self) if self._lasting is not None and name not in self._lasting]
        set_aside([self.solvers, *(vars(self).pop(name) for name in made)])
        self.solvers, self._initialized, self._ready = {}, False, False

    def destroy(self, pc: PETSc.PC) -> None:
        # An inner solver's matrix may call back into this object, a cycle that Python cannot see through PETSc.
        self.reset(pc)

    def _reject_unknown_options(self) -> None:
        self.options.reject_unknown()
        for name in names_under(self.prefix):
            if not name.startswith(tuple(f"{label}_" for label in self.solvers)):
                solvers = ", ".join(f"-{solver.prefix}" for solver in self.solvers.values())
                raise ValueError(
                    f"Unknown option -{self.prefix}{name}. The inner solvers are {solvers}, "
                    f"and the preconditioner's own options start with -{self.options.prefix}"
                )


@contextmanager
def _reporting_failure(pc: PETSc.PC) -> Iterator[None]:
    pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
    try:
        yield
    except InnerSolverError as error:
        pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
        warnings.warn(str(error), InnerSolverWarning, stacklevel=1)
