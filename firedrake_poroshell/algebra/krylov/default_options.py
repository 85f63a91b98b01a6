"""The PETSc options from which every solver starts."""

WORKSPACE = "mat_mumps_icntl_14"
FACTORISATIONS = ("lu", "cholesky")
FACTORISATION = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", WORKSPACE: 100}
DIRECT = {"ksp_type": "preonly", **FACTORISATION}
GMRES = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-8,
    "ksp_atol": 0.0,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 100,
    "ksp_initial_guess_nonzero": True,
}
ANY_PRECONDITIONER = GMRES | {
    "ksp_max_it": 2000,
    "ksp_gmres_restart": 200,
    "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded",
}
"""With a poor one, a single Gram–Schmidt pass loses orthogonality, and GMRES stalls or reports a false residual."""
REUSED_FACTORS = GMRES | FACTORISATION | {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "ksp_max_it": 100}
"""The direct preset for a matrix that changes in every step. The factors of an earlier step precondition it."""
PACKAGE = "firedrake_poroshell.preconditioners"
UZAWA = GMRES | {"ksp_type": "fgmres", "ksp_rtol": 1e-7, "pc_type": "python", "pc_python_type": f"{PACKAGE}.Uzawa"}
