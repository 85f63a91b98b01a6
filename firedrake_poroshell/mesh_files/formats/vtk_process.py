"""Runs VTK's readers in a process of their own, with limits on its memory and time.

They allocate whatever a file claims, and some corrupt files crash them. That must not take an MPI job down with it.
Run as a script, this file is that process, so it imports nothing else from the package.
"""

import os
import pickle
import resource
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

import numpy as np

Answer = dict[str, Any]
"""An "error", or else "points", "node_numbers", "point_arrays", and the cells' "arrays", "types", "sizes" and
"connectivity"."""
POLYDATA_TYPES = {"Verts": 2, "Lines": 4, "Polys": 7, "Strips": 6}


class _Process:
    """The child process. It starts at the first `read`, and lasts until the outermost `with` ends."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._depth = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if not self._depth:
                self._stop()

    def _stop(self) -> None:
        if self._child is not None:
            with suppress(BrokenPipeError), self._child:
                self._child.kill()
            self._child = None

    def read(self, reader: str, path: str, memory: int, seconds: int) -> Answer:
        """What a reader, such as "vtkIOXML.vtkXMLPolyDataReader", finds in a file."""
        with self(), ExitStack() as on_failure:
            on_failure.callback(self._stop)
            if self._child is None:
                search_path = os.pathsep.join(filter(None, map(str, sys.path)))
                environment = os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"}
                pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
                command = [sys.executable, "-P", __file__]
                self._child = subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL, **pipes)
            assert self._child.stdin is not None and self._child.stdout is not None
            try:
                pickle.dump((reader, path, memory, seconds), self._child.stdin)
                self._child.stdin.flush()
                answer: Answer = pickle.load(self._child.stdout)
            except (EOFError, BrokenPipeError, pickle.UnpicklingError):
                return {"error": f"the reader stopped with status {self._child.wait()}"}
            on_failure.pop_all()
            return answer


vtk_process = _Process()


def _limit_memory(extra: int) -> None:
    """Only Linux tells how much is in use, and only there is the limit enforced."""
    with suppress(OSError, ValueError), open("/proc/self/statm") as sizes:
        in_use = int(sizes.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + extra, resource.getrlimit(resource.RLIMIT_AS)[1]))


def _read(reader_name: str, path: str, memory: int) -> Answer:
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkSMPTools, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    module, _, name = reader_name.partition(".")
    reader, messages = getattr(import_module(f"vtkmodules.{module}"), name)(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    vtkSMPTools.SetBackend("Sequential")
    for switch in ("ReadAllScalarsOn", "ReadAllFieldsOn"):
        getattr(reader, switch, int)()
    if name == "vtkPLYReader":
        # Otherwise it slits the surface along the seams of its texture.
        reader.SetDuplicatePointsForFaceTexture(False)
    reader.SetFileName(os.fsencode(path))
    _limit_memory(memory)
    reader.Update()
    data = reader.GetOutputDataObject(0)
    complaints = [text for text in messages.GetOutput().split("\n\n") if text.strip() and "file version" not in text]
    if complaints or data is None:
        # The first line names a source file of VTK's, and the second starts with the reader's address.
        return {"error": " ".join("".join(complaints[:1]).strip().partition("\n")[2].split("): ", 1)[-1].split())}
    if not data.IsA("vtkPolyData") and not data.IsA("vtkUnstructuredGrid"):
        converter = vtkAppendFilter()
        converter.AddInputData(data)
        converter.Update()
        data = converter.GetOutput()
    return _arrays(data)


def _arrays(data: Any) -> Answer:
    """The grid's raw arrays. They are still unchecked, so asking VTK for a cell could crash."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def values(array: Any) -> np.ndarray:
        return np.zeros(0, dtype=int) if array is None or not array.GetNumberOfTuples() else vtk_to_numpy(array)

    if data.IsA("vtkPolyData"):
        lists = [getattr(data, f"Get{kind}")() for kind in POLYDATA_TYPES]
        types = np.repeat(list(POLYDATA_TYPES.values()), [cells.GetNumberOfCells() for cells in lists])
    else:
        lists = [data.GetCells()] if data.GetNumberOfCells() else []
        types = values(_cell_types(data) if lists else None)
    none, cell_data = np.zeros(0, dtype=int), data.GetCellData()
    arrays = filter(None, map(cell_data.GetArray, range(cell_data.GetNumberOfArrays())))
    at_points = filter(None, map(data.GetPointData().GetArray, range(data.GetPointData().GetNumberOfArrays())))
    return {
        "points": values(data.GetPoints() and data.GetPoints().GetData()).reshape(-1, 3),
        "node_numbers": values(data.GetPointData().GetArray("GlobalNodeID")),
        "point_arrays": {str(a.GetName()): values(a) for a in at_points if not a.IsA("vtkBitArray")},
        "arrays": {
            str(a.GetName()): values(a) for a in arrays if a.GetNumberOfComponents() == 1 and not a.IsA("vtkBitArray")
        },
        "types": types,
        "sizes": np.concatenate([none, *(np.diff(values(cells.GetOffsetsArray())) for cells in lists)]),
        "connectivity": np.concatenate([none, *(values(cells.GetConnectivityArray()) for cells in lists)]),
    }


def _cell_types(grid: Any) -> Any:
    try:
        return grid.GetCellTypes()
    except TypeError:  # Before VTK 9.6.
        return grid.GetCellTypesArray()


def _serve() -> None:
    # VTK prints to the standard output too.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    unlimited = resource.getrlimit(resource.RLIMIT_AS)
    with suppress(EOFError):
        while True:
            reader, path, memory, seconds = pickle.load(sys.stdin.buffer)
            signal.alarm(seconds)
            try:
                answer = _read(reader, path, memory)
            except Exception as error:
                answer = {"error": f"{type(error).__name__}: {error}"}
            signal.alarm(0)
            resource.setrlimit(resource.RLIMIT_AS, unlimited)
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
