"""The cases of large_speed.py, and what counts as solving them. It imports no finite element library."""

REFERENCES = {"annulus": (13.891, 17.528), "hemisphere": (4.067, 8.178)}
CELLS = {"annulus": (4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48), "hemisphere": (2, 3, 4, 5, 6, 8, 10, 12, 16)}


def is_accurate(name, values):
    return values is not None and all(abs(a / b - 1) < 0.01 for a, b in zip(values, REFERENCES[name], strict=True))
