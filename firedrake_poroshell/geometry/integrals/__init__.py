"""Integrals over parts of cells: plane sections, regions, and where a field is low. Nothing is compiled."""
