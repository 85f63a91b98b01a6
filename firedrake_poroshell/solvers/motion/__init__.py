"""Fluid domains that move: their meshes, and the shape that a solve is made on."""
