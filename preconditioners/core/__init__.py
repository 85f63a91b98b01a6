"""What the preconditioners are built from: options, inner solvers, fields and blocks."""
