"""Equilibria and time steps of a shell at large deformation: load steps, snapping, and paths by arc length."""
