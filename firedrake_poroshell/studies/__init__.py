"""Answers that take several runs of a model."""
