"""Dry shells and membranes, and their elements."""
