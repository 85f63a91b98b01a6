"""The time that mesh_vessel takes, and the volume and the cells that it gives.

scripts/run python benchmarks/vessel_meshing.py lumen.stl [--sizes 0.4 0.1] [--layers 2]
"""

import argparse
import resource
import time
from itertools import combinations
from pathlib import Path

import numpy as np

import firedrake_poroshell as ps
from firedrake_poroshell.meshing.scans.mending import mended
from firedrake_poroshell.meshing.scans.surface_file import read_surface


def seconds():
    """VTK's files are read by a child process."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--sizes", type=float, nargs="+", default=[None])
    parser.add_argument("--layers", type=int, default=2)
    flags = parser.parse_args()
    scanned = mended(read_surface(flags.path, None, []), []).volume
    print("size, cells, seconds, change of volume, least and median quality (1 for a regular tetrahedron)")
    for size in flags.sizes:
        start = seconds()
        mesh = ps.mesh_vessel(flags.path, size=size, layers=flags.layers)
        corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
        taken = seconds() - start
        volumes = np.abs(np.linalg.det(np.diff(corners, axis=1))) / 6
        squares = np.mean([((corners[:, i] - corners[:, j]) ** 2).sum(axis=1) for i, j in combinations(range(4), 2)], 0)
        quality = 6 * np.sqrt(2) * volumes / squares**1.5
        change = volumes.sum() / scanned - 1
        print(f"{size}, {len(volumes)}, {taken:.1f}, {change:+.3%}, {quality.min():.3f}, {np.median(quality):.2f}")


if __name__ == "__main__":
    main()
