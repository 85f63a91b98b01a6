"""PETSc Python preconditioners. They know blocks, not models."""
