"""Each solve and each result as an operation on the tape, with its transpose."""
