"""One linear solve by PETSc: its options, its start, and the checks on its result."""
