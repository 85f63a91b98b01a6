"""How the time and memory of read_mesh grow with the mesh, in each format that meshio can write.

scripts/run python benchmarks/mesh_reading.py [--cells 2000000] [--formats vtu xml]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from itertools import permutations
from pathlib import Path

import meshio
import numpy as np

FORMATS = ("msh", "vtu", "vtk", "xdmf", "xml", "mesh", "meshb", "vol", "inp")


def write_cube(path, cells):
    n = round((cells / 6) ** (1 / 3))
    strides = np.array([(n + 1) ** 2, n + 1, 1])
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    tetrahedra = ((np.indices((n,) * 3).reshape(3, -1).T @ strides)[:, None, None] + paths).reshape(-1, 4)
    mesh = meshio.Mesh(np.indices((n + 1,) * 3).reshape(3, -1).T / n, [("tetra", tetrahedra)])
    mesh.write(path, file_format="gmsh" if path.suffix == ".msh" else None)


def measure(path):
    """In a process of its own, so that the peak memory is this file's."""
    import firedrake_poroshell as ps

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    began, before = time.perf_counter(), peak()
    cells = int(ps.read_mesh(path).num_cells())
    print(json.dumps([cells, time.perf_counter() - began, peak() - before]))


def in_new_process(*flags):
    command = [sys.executable, __file__, *map(str, flags)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=2_000_000)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    for step in ("--write", "--measure"):
        parser.add_argument(step, type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write or args.measure:
        return write_cube(args.write, args.cells) if args.write else measure(args.measure)
    print("| Format | Cells | Seconds | GB | Time per cell, over a tenth of the cells | Memory per cell |")
    print("| --- " * 6 + "|")
    for suffix in args.formats:
        with tempfile.TemporaryDirectory() as folder:
            path, runs = Path(folder) / f"cube.{suffix}", []
            for cells in (args.cells // 10, args.cells):
                in_new_process("--write", path, "--cells", cells)
                runs.append(np.array(json.loads(in_new_process("--measure", path).splitlines()[0])))
        (cells, seconds, memory), (size, *growth) = runs[1], runs[1] / runs[0]
        ratios = " | ".join(f"{factor / size:.2f}" for factor in growth)
        print(f"| {suffix} | {cells:.0f} | {seconds:.0f} | {memory / 1e9:.2f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
