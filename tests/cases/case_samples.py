"""Small cases in mixed units, and what their runs leave."""

import csv
import html
import re

import numpy as np

from firedrake_poroshell.meshing import vessel_meshes

PIPE = """\
version = 1

[mesh]
file = "meshes/tube.msh"
units = "mm"

[fluid]
viscosity = "3.5 cP"
rigid = "wall"

[[fluid.inlets]]
face = "inlet"
pressure = "1.5 mmHg"
developed = true

[[fluid.outlets]]
face = "outlet"
pressure = "0.1 kPa"
developed = true
"""
MMHG = 133.322387415
RESISTANCE = 8 * 3.5e-3 * 4e-3 / (np.pi * 1e-3**4)
"""Poiseuille's, of a tube of radius 1 mm and length 4 mm, in SI units."""


def pipe(folder, text=PIPE, size=0.7):
    (folder / "meshes").mkdir(exist_ok=True)
    vessel_meshes.write(folder / "meshes/tube.msh", vessel_meshes.tube(1, 4), size)
    (path := folder / "case.toml").write_text(text, encoding="utf-8")
    return path


def table(folder):
    with (folder / "steps.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def reported(folder, name):
    """The numbers in the report's first row whose heading starts so."""
    row = re.search(rf"<tr><th>{re.escape(html.escape(name))}[^<]*</th>(.*?)</tr>", page(folder), re.DOTALL)[1]
    return [float(cell.replace("−", "-").replace(",", "").rstrip("%")) for cell in re.findall("<td>([^<]+)", row)]
