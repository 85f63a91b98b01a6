"""Data on a wall that come from a file of values at points."""
