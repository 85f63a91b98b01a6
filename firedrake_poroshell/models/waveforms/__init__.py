"""Data that follow a table or a Python function of time."""
