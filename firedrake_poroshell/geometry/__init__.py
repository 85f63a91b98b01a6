"""Meshes in; midsurfaces out."""
