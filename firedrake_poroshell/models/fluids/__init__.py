"""Free fluids."""
