"""Materials, boundary conditions and forms. Nothing here solves a model."""
