"""A file in, plain arrays out. Nothing here is parallel, and nothing needs Firedrake."""
