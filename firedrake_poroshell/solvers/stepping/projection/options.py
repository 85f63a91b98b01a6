"""What a user's `solver_parameters` mean to the scheme's three solvers, and what a stepper reports of them."""

from firedrake.petsc import PETSc

from ....algebra.krylov.options import SolverOptions
from ...presets.user_choice import Choice, SolverParameters, full_prefix
from ...subproblem import Subproblem
from .correction import PREFIX

KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "ksp_max_it": 600, "ksp_atol": 0.0}
COMPONENT = {
    "iterative": {"component_pc_type": "bjacobi", "component_sub_pc_type": "ilu"},
    "direct": {"component_pc_type": "lu", "component_pc_factor_mat_solver_type": "mumps"},
}
OF_THE_WHOLE = r"(pc|mat|fieldsplit|strip)_.*"


class ProjectionOptions:
    """Options with no further prefix are those of the velocity's Krylov method."""

    ksp: PETSc.KSP
    correction: Subproblem

    def __init__(self, solver_parameters: SolverParameters, options_prefix: str | None) -> None:
        choice, self.prefix = Choice.of(solver_parameters, "iterative"), full_prefix(options_prefix)
        given, self.preset = dict(choice.overrides), choice.preset or "iterative"
        self.of_correction = {key.removeprefix(PREFIX): given.pop(key) for key in list(given) if key.startswith(PREFIX)}
        if self.preset == "uzawa":
            raise ValueError("The preset 'uzawa' solves the whole system, which 'projection' never does. Use 'bdf2'.")
        self.options = SolverOptions(KRYLOV | COMPONENT[self.preset], given, self.prefix)
        if self.options.has_any(OF_THE_WHOLE):
            raise ValueError(
                "The scheme 'projection' never solves the whole system, so it takes no options for that system's "
                "preconditioner. Give them the prefix component_ or correction_, or use 'bdf2'."
            )
        if self.options.has_any("component_pc_type") and self.preset == "direct":
            del self.options.values["component_pc_factor_mat_solver_type"]
        self.parameters, self.has_tolerance = self.options.values, self.options.has_any("ksp_[ra]tol")

    @property
    def krylov(self) -> "ProjectionOptions":
        return self

    @property
    def setups(self) -> int:
        return self.correction.setups

    @property
    def description(self) -> str:
        values = self.options.values
        return f"projection: {values['ksp_type']} with {values['component_pc_type']} on each component of the velocity"

    def expect(self, solves: int) -> None:
        """The solvers are the same for a run of any length."""
