"""Meshes that Gmsh makes. It is imported only when a mesh is asked for."""

from .fibre_meshes import layers, write_fibres
from .fibre_wedge import FibreWedge
from .vessel_meshes import sample_vessel

__all__ = ["FibreWedge", "layers", "sample_vessel", "write_fibres"]
