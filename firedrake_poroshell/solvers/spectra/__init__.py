"""Buckling loads and natural frequencies, by SLEPc."""
