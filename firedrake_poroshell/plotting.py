"""Drawing fields with Matplotlib, on any number of ranks. docs/api.md describes each function."""

from .output.plots import draw_surface, plot_shell
from .output.sampling import gathered, triangles, values_at

__all__ = ["draw_surface", "gathered", "plot_shell", "triangles", "values_at"]
