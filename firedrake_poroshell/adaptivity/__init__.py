"""Estimates of the error of a state, and meshes refined by them."""
