"""The solvers that a name chooses, built from the blocks that a model's parts describe."""
