"""A model as plain Firedrake forms and conditions."""
