"""A mesh that is shared out among the ranks, and one that they load in parallel."""
