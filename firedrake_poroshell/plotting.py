"""Drawing fields with Matplotlib, on any number of ranks. docs/api.md describes each function."""

from .output.pictures.heartbeat import HeartbeatPicture
from .output.pictures.vessel import plot_vessel
from .output.plots import draw_surface, plot_shell
from .output.sampling import gathered, triangles, values_at

__all__ = ["HeartbeatPicture", "draw_surface", "gathered", "plot_shell", "plot_vessel", "triangles", "values_at"]
