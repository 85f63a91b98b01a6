"""Meshes in another shape than the one that the user gave."""
