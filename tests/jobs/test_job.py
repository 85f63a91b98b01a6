"""Jobs that are stopped, killed and resumed."""

import csv
import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import vtk
from sheet import figures, stepper
from vtk.util.numpy_support import vtk_to_numpy

import firedrake_poroshell as ps

SCRIPT = Path(__file__).with_name("sheet.py")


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
