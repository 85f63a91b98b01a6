"""Obstacles, and the constraints that they put on a body."""
