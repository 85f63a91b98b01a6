"""The contact solver and its methods."""
