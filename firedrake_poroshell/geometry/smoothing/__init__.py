"""Curves a faceted surface through its vertices, and keeps its creases."""
