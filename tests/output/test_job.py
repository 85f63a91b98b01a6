"""Jobs that are stopped, killed and resumed."""

import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
import vtk
from mpi4py import MPI
from sheet import figures, stepper
from tubes import pressures, tube_file, vessel
from vtk.util.numpy_support import vtk_to_numpy

import firedrake_poroshell as ps

SCRIPT = Path(__file__).parents[1] / "sheet.py"


def table(folder):
    with (folder / "steps.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def frames(folder):
    return [
        (float(e.get("timestep")), folder / e.get("file"))
        for e in ElementTree.parse(folder / "wall.pvd").iter("DataSet")
    ]


@pytest.mark.parametrize(
    ("event", "ranks", "status", "saved"),
    [("SIGTERM", 1, 75, 3), ("SIGUSR1", 2, 75, 3), ("SIGKILL", 1, -9, 2), ("error", 2, 1, 2)],
)
def test_an_interrupted_job_resumes_with_no_step_lost_or_repeated(tmp_path, event, ranks, status, saved):
    launcher = ["mpiexec", "-n", "2"] if ranks > 1 else []
    assert subprocess.run([*launcher, sys.executable, SCRIPT, tmp_path, event], timeout=900).returncode == status
    # What a kill in the middle of each write would leave.
    (tmp_path / "checkpoint.h5.partial").write_bytes(b"half")
    for name, stump in (("steps.csv", "4,0.4"), ("wall.pvd", '<DataSet timestep="0.4" fi')):
        with (tmp_path / name).open("a") as file:
            file.write(stump)

    resumed = stepper()
    job = ps.Job(resumed, tmp_path, resume=True)
    assert resumed.steps == saved
    state = job.run(0.6)
    assert figures(state) == pytest.approx(figures(stepper().run(0.6)), rel=1e-8, abs=1e-10)
    assert [int(row["step"]) for row in table(tmp_path)] == list(range(7))
    assert [time for time, _ in frames(tmp_path)] == pytest.approx([step / 10 for step in range(7)])
    assert all(path.exists() for _, path in frames(tmp_path))
    assert [run["ranks"] for run in json.loads((tmp_path / "run.json").read_text())] == [ranks, 1]


def test_files_hold_the_results_and_are_never_replaced_unasked(tmp_path, capfd):
    heading = '=cmd(), "énergie"'
    (tmp_path / "notes.txt").write_text("mine")
    state = ps.Job(stepper(), tmp_path, write_every=2, columns={heading: lambda state: state.strain_energy}).run(0.3)
    assert float(table(tmp_path)[-1]["'" + heading]) == state.strain_energy
    assert [time for time, _ in frames(tmp_path)] == pytest.approx([0, 0.2, 0.3])
    log = capfd.readouterr().err
    assert "100%  step 3" in log
    assert "\r" not in log

    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(frames(tmp_path)[-1][1]))
    reader.Update()
    grid = reader.GetOutput()
    written = vtk_to_numpy(grid.GetPointData().GetArray("displacement"))[grid.FindPoint((1, 1, 0.25))]
    assert written == pytest.approx(state.probe("displacement", (1, 1)))

    with pytest.raises(FileExistsError, match="earlier results"):
        ps.Job(stepper(), tmp_path)
    with pytest.raises(FileExistsError):
        ps.write_vtk(state, tmp_path)
    with pytest.raises(KeyError, match="no field 'speed'"):
        ps.Job(stepper(), tmp_path, fields=["speed"], overwrite=True)
    assert len(table(tmp_path)) == 4
    ps.Job(stepper(), tmp_path, overwrite=True).run(0.1)
    assert (len(table(tmp_path)), len(list((tmp_path / "wall").iterdir()))) == (2, 2)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_signal_in_the_last_step_of_a_stage_stops_the_script(tmp_path):
    def script(signalled_step):
        running = stepper()
        job = ps.Job(running, tmp_path, fields=[], resume=True)
        for until in (0.2, 0.4, 0.6):
            job.run(until, callback=lambda _: running.steps == signalled_step and os.kill(os.getpid(), signal.SIGUSR1))
        return running.state

    with pytest.raises(SystemExit, match="75"):
        script(4)
    assert table(tmp_path)[-1]["step"] == "4"
    with pytest.warns(UserWarning, match="resumed at t = 0.4, so this is that state, not 0.2"):
        assert figures(script(None)) == pytest.approx(figures(stepper().run(0.6)), rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("library", ["ompio", "romio321"])
def test_long_paths_with_colons(tmp_path, library):
    folder = tmp_path.joinpath("2026-12-21T09:30", *["a-long-cluster-project-path-component"] * 8)
    command = ["mpiexec", "-n", "2", sys.executable, SCRIPT, folder, "SIGUSR1"]
    is_open_mpi_4 = MPI.get_vendor()[0] == "Open MPI" and MPI.get_vendor()[1][0] == 4
    settings = ["env", f"OMPI_MCA_io={library}"] * is_open_mpi_4
    assert subprocess.run([*settings, *command]).returncode == 75
    resumed, again = stepper(), stepper()
    ps.load_checkpoint(resumed, folder / "checkpoint.h5")
    ps.save_checkpoint(resumed, path := folder / f"09:30 {'x' * 245}.h5")
    ps.load_checkpoint(again, path)
    assert again.steps == 3


def test_paraview_integrates_the_volume_and_the_wall_faces_outward(tmp_path):
    state = ps.StaticSolver(vessel(ps.read_mesh(tube_file(tmp_path, 0.4, length=2)), pressures(1, 0))).solve()
    grids = {}
    for kind in (path.stem for path in ps.write_vtk(state, tmp_path)):
        reader = vtk.vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(tmp_path / kind / f"{kind}_0.vtu"))
        reader.Update()
        grids[kind] = reader.GetOutput()
    sums = vtk.vtkIntegrateAttributes()
    sums.SetInputData(grids["fluid"])
    sums.Update()
    assert sums.GetOutput().GetCellData().GetArray("Volume").GetValue(0) == pytest.approx(2 * np.pi, rel=0.01)
    assert sums.GetOutput().GetPointData().GetArray("pressure").GetValue(0) == pytest.approx(np.pi, rel=0.02)

    for kind, name, inside in [("fluid", "velocity", [0.2, 0.3, 0.1]), ("wall", "displacement", [0.2, 0.3, 0])]:
        values = vtk_to_numpy(grids[kind].GetPointData().GetArray(name))
        for cell in map(grids[kind].GetCell, range(0, grids[kind].GetNumberOfCells(), 9)):
            weights, point = [0.0] * cell.GetNumberOfPoints(), [0.0] * 3
            cell.EvaluateLocation(vtk.reference(0), inside, point, weights)
            written = weights @ values[[cell.GetPointId(i) for i in range(len(weights))]]
            assert written == pytest.approx(state.probe(name, point), abs=1e-6 * np.abs(values).max())
            if kind == "wall":
                a, b, c = vtk_to_numpy(cell.GetPoints().GetData())[:3]
                assert np.cross(b - a, c - a)[:2] @ a[:2] > 0


def test_a_terminal_gets_a_bar(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    ps.Job(stepper(), tmp_path, fields=[]).run(0.2)
    assert f"\r[{'#' * 12:<24}]  50%" in capsys.readouterr().err


def test_ranks_that_drop_their_last_objects_at_different_times_still_exit():
    script = """
import firedrake as fd
from firedrake_poroshell.parallel import keep_world_open
keep_world_open(fd.COMM_WORLD)
vector = fd.PETSc.Vec().create(comm=fd.COMM_WORLD)
if fd.COMM_WORLD.rank == 0:
    vector.destroy()
"""
    assert subprocess.run(["mpiexec", "-n", "2", sys.executable, "-c", script], timeout=120).returncode == 0


@pytest.mark.parallel(3)
def test_all_ranks_write_one_file_with_what_one_rank_would(shared_folder):
    def totals(path):
        reader, sums = vtk.vtkXMLGenericDataObjectReader(), vtk.vtkIntegrateAttributes()
        reader.SetFileName(str(path))
        sums.SetInputConnection(reader.GetOutputPort())
        sums.Update()
        arrays = sums.GetOutput().GetPointData()
        found = {arrays.GetArrayName(i): arrays.GetArray(i).GetTuple(0) for i in range(arrays.GetNumberOfArrays())}
        return reader.GetOutput().GetNumberOfPoints(), found

    source, folder, rank = (
        tube_file(shared_folder, 0.7, length=2),
        shared_folder / f"09:30 {'x' * 245}",
        fd.COMM_WORLD.rank,
    )
    state = ps.StaticSolver(vessel(ps.read_mesh(source), pressures(1, 0))).solve()
    ps.write_vtk(state, folder)
    ps.write_vtk(state, shared_folder / "pieces", pieces=True)
    assert sorted(path.name for path in folder.rglob("*.*")) == ["fluid.pvd", "fluid_0.vtu", "wall.pvd", "wall_0.vtu"]
    for kind in ("fluid", "wall") if rank == 0 else ():
        (points, joined), (_, pieces) = (
            totals(folder / kind / f"{kind}_0.vtu"),
            totals(shared_folder / "pieces" / kind / f"{kind}_0.pvtu"),
        )
        assert joined.keys() == pieces.keys() != set()
        for name, values in pieces.items():
            assert joined[name] == pytest.approx(values, rel=1e-9, abs=1e-9 * max(map(abs, values))), name
        assert kind == "wall" or points == state.velocity.function_space().dim() // 3
