"""Drivers, option presets and results."""
