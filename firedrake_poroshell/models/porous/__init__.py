"""Shells and solids that are saturated with fluid."""
