"""Thin porous shells, coupled to Stokes flow or pressed against obstacles."""
