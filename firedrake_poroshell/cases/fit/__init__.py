"""Fits chosen values of a case to a table of measurements."""
