"""Whole figures of a vessel, which need no display."""
