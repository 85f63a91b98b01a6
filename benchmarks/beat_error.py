"""The error in time of a heartbeat, from two folders of demos/vessel.py. The second has a quarter of the step.

    scripts/run python demos/vessel.py --until 1 --output results/default
    scripts/run python demos/vessel.py --until 1 --output results/fine --dt 0.00078125
    scripts/run python benchmarks/beat_error.py results/default results/fine

Each error is a root mean square over the run, over that of the value. The TAWSS's is the mean size over the mean.
"""

import sys
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader


def frames(folder, name):
    values = []
    for path in sorted(folder.glob("wall/*.vtu")):
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(path))
        reader.Update()
        if (array := reader.GetOutput().GetPointData().GetArray(name)) is not None:
            values.append(vtk_to_numpy(array).copy())
    return np.array(values)


def share(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)


def main(*folders):
    coarse, fine = (np.genfromtxt(folder / "steps.csv", delimiter=",", names=True)[1:] for folder in folders)
    for name in coarse.dtype.names[5:]:
        if np.abs(fine[name]).max() > 1e-9 * np.abs(fine["inflow"]).max():
            print(f"| {name} | {share(coarse[name], np.interp(coarse['time'], fine['time'], fine[name])):.2%} |")
    if (motions := [frames(folder, "displacement") for folder in folders])[1].size:
        print(f"| displacement | {share(*motions):.2%} |")
    tawss, reference = (frames(folder / "averages", "tawss") for folder in folders)
    print(f"| TAWSS | {np.abs(tawss - reference).mean() / reference.mean():.2%} |")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
