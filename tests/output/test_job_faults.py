"""No step is lost or repeated, whatever happens to the folder, the disk, the stepper or one rank."""

import errno
import fcntl
import json
import os
import signal
import stat
import subprocess
import sys
from contextlib import contextmanager

import pytest
from channel_job import job, steps, times, until_step
from mpi4py import MPI

import firedrake_poroshell as ps

pytestmark = pytest.mark.filterwarnings("error::firedrake_poroshell.PoroshellWarning")


def assert_is_whole(folder, last):
    assert steps(folder) == list(range(last + 1))
    assert times(folder) == [step / 10 for step in range(last + 1)]


@contextmanager
def blocked(path):
    """A folder stands where a file is to be written."""
    path.mkdir()
    yield
    path.rmdir()


def refusing(number):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    return refuse


@pytest.mark.parametrize("name", ["fluid/fluid_2.vtu", "fluid.pvd.partial", "checkpoint.h5.partial"])
@pytest.mark.parametrize("until", [0.2, 0.3])
def test_a_second_run_makes_up_for_a_failed_write(tmp_path, name, until):
    running, seen = job(tmp_path, checkpoint_every=2), []
    running.run(0.1)
    with blocked(tmp_path / name), pytest.raises(OSError, match=name):
        running.run(until, callback=seen.append)
    running.run(until, callback=seen.append)
    assert_is_whole(tmp_path, last := round(10 * until))
    assert (len(seen), job(tmp_path).stepper.steps) == (last - 1, last)


def test_a_second_run_makes_up_for_a_failed_column(tmp_path):
    divisors = [1, 1, 1, 0, 1, 1]
    running = job(tmp_path, columns={"share": lambda state: 1 / divisors.pop(0)})
    with pytest.raises(ZeroDivisionError):
        running.run(0.3)
    running.run(0.3)
    assert_is_whole(tmp_path, 3)


def test_the_table_and_the_index_are_restored_during_a_run(tmp_path):
    def damage(state):
        if running.stepper.steps == 1:
            (tmp_path / "steps.csv").unlink()
            (tmp_path / "fluid.pvd").unlink()
        if running.stepper.steps == 2:
            with (tmp_path / "steps.csv").open("a") as file:
                file.write("3,0.3")

    (running := job(tmp_path)).run(0.3, callback=damage)
    assert_is_whole(tmp_path, 3)


def resumed_after(change, path):
    job(path.parent).run(0.3)
    path.write_bytes(data := change(path.read_bytes()))
    job(path.parent).run(0.4)
    return data


@pytest.mark.parametrize(
    "change",
    [bytes.rstrip, lambda data: data + b"\r\n,,,,\n", lambda data: b"\xef\xbb\xbf" + data.replace(b"\r", b"")],
)
def test_a_table_that_was_saved_again_carries_on(tmp_path, change):
    resumed_after(change, tmp_path / "steps.csv")
    assert_is_whole(tmp_path, 4)


@pytest.mark.parametrize(
    ("change", "lost", "left"),
    [(lambda data: b"", "0 to 2", [3, 4]), (lambda data: data[: data.index(b"\n2,") + 4], "2", [0, 1, 3, 4])],
)
def test_rows_that_are_lost_are_named(tmp_path, change, lost, left):
    with pytest.warns(UserWarning, match=rf"steps\.csv has no rows .*: {lost}\."):
        resumed_after(change, tmp_path / "steps.csv")
    assert steps(tmp_path) == left


@pytest.mark.parametrize("name", ["steps.csv", "run.json"])
def test_a_damaged_record_is_kept_beside_the_new_one(tmp_path, name):
    with pytest.warns(UserWarning, match=rf"{name}\.damaged"):
        data = resumed_after(lambda data: data + b"\0\xff my note\n", tmp_path / name)
    assert (tmp_path / f"{name}.damaged").read_bytes() == data
    assert_is_whole(tmp_path, 4)
    assert json.loads((tmp_path / "run.json").read_text())[-1]["until"] == 0.4


def test_a_refused_resume_changes_nothing(tmp_path):
    until_step(first := job(tmp_path), 2)
    with pytest.raises(ValueError, match=r"steps\.csv has the columns"):
        job(tmp_path, columns={"one": lambda state: 1})
    first.run(0.3)
    assert_is_whole(tmp_path, 3)


def test_a_stepper_that_the_script_moves_is_followed(tmp_path):
    running = job(tmp_path)
    stepper, start = running.stepper, running.stepper.memory
    stepper.step()
    running.run(0.2)
    assert_is_whole(tmp_path, 2)
    saved = stepper.memory

    def reject_long_steps(state):
        if stepper.steps == 4 and stepper.dt == 0.1:
            stepper.restore(saved)
            stepper.dt = 0.05

    running.run(0.4, callback=reject_long_steps)
    assert (steps(tmp_path), times(tmp_path)) == (list(range(7)), [0, 0.1, 0.2, 0.25, 0.3, 0.35, 0.4])
    stepper.run(0.5)
    with pytest.warns(UserWarning, match=r"from t = 0\.4 to 0\.5 outside the job"):
        running.run(0.5)
    stepper.restore(start)
    with pytest.raises(ValueError, match="gone back to t = 0,"):
        running.run(0.2)
    assert steps(tmp_path) == [*range(7), 8]


def test_averages_are_written_once_a_period_has_passed(tmp_path):
    with pytest.raises(KeyError, match="period="):
        job(tmp_path, fields=["tawss"])
    with pytest.raises(TypeError, match="list of names"):
        job(tmp_path, fields="velocity")
    with pytest.warns(ps.ResolutionWarning, match="cannot follow a load whose period is 0.2"):
        job(tmp_path, fields=["pressure", "tawss"], period=0.2).run(0.3)
    assert (times(tmp_path), times(tmp_path, "shear")) == ([0, 0.1, 0.2, 0.3], [0.2, 0.3])


def test_a_running_job_keeps_others_out(tmp_path):
    def intrude(state):
        for options in ({}, {"resume": False, "overwrite": True}):
            with pytest.raises(FileExistsError, match=f"Another job is running .*process {os.getpid()}"):
                job(tmp_path, **options)

    job(tmp_path).run(0.2, callback=intrude)
    assert_is_whole(tmp_path, 2)


def test_an_idle_job_yields_to_a_newer_one(tmp_path):
    (older := job(tmp_path)).run(0.1)
    job(tmp_path).run(0.3)
    with pytest.raises(FileExistsError, match="newer job"):
        older.run(0.2)
    assert_is_whole(tmp_path, 3)


def test_a_file_system_without_locks_or_synced_folders(tmp_path, monkeypatch):
    sync, refuse = os.fsync, refusing(errno.EINVAL)
    monkeypatch.setattr(os, "fsync", lambda file: refuse() if stat.S_ISDIR(os.fstat(file).st_mode) else sync(file))
    monkeypatch.setattr(fcntl, "flock", refusing(errno.ENOSYS))
    with pytest.raises(FileExistsError, match="newer job"):
        job(tmp_path).run(0.3, callback=lambda state: job(tmp_path).run(0.4))
    assert_is_whole(tmp_path, 4)
    monkeypatch.setattr(os, "fsync", refusing(errno.EIO))
    with pytest.raises(OSError, match=r"steps\.csv"):
        job(tmp_path)


def test_a_signal_while_a_job_is_made_or_idle(tmp_path):
    def signalled(state):
        signal.raise_signal(signal.SIGUSR1)
        return 0

    with pytest.raises(SystemExit, match="75"):
        job(tmp_path / "made", columns={"zero": signalled})
    assert_is_whole(tmp_path / "made", 0)
    (idle := job(tmp_path)).run(0.1)
    # Otherwise the signal would end pytest.
    assert callable(signal.getsignal(signal.SIGUSR1))
    with pytest.raises(SystemExit, match="75"):
        signal.raise_signal(signal.SIGUSR1)
    idle.run(0.2)
    assert_is_whole(tmp_path, 2)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("pieces", "name"), [(False, "fluid_1.vtu"), (True, "fluid_1_1.vtu")])
def test_what_stops_one_rank_stops_all(shared_folder, pieces, name):
    comm, running = MPI.COMM_WORLD, job(shared_folder, pieces=pieces)
    if comm.rank == 0:
        (shared_folder / "fluid" / name).mkdir()
    with pytest.raises(OSError, match=name):
        running.run(0.2)
    if comm.rank == 0:
        (shared_folder / "fluid" / name).rmdir()
    running.run(0.2)
    with pytest.raises(SystemExit, match="Enough"):
        running.run(0.4, callback=lambda state: comm.rank == 1 and sys.exit("Enough."))
    if comm.rank == 0:
        (shared_folder / "fluid.pvd").unlink()
    job(shared_folder)
    assert_is_whole(shared_folder, 2)
    assert len(list((shared_folder / "fluid").iterdir())) == 3 * (3 if pieces else 1)


@pytest.mark.parametrize(
    ("event", "status"),
    [("with stopping.users_code(comm):\n    sys.exit(0) if comm.rank else comm.barrier()", 1),
     ("signals = stopping.Signals(comm)\nsignal.raise_signal(signal.SIGUSR1) if comm.rank else comm.barrier()", 75)],
    ids=["exit", "signal"],
)  # fmt: skip
def test_ranks_that_wait_for_one_that_has_stopped_are_aborted(event, status):
    start = "import signal, sys\nfrom mpi4py import MPI\nfrom firedrake_poroshell.output import stopping\n"
    script = f"{start}comm, stopping.PATIENCE = MPI.COMM_WORLD, 0.1\n{event}"
    run = subprocess.run(["mpiexec", "-n", "2", sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == status
    assert "Traceback" not in run.stderr or "SystemExit" in run.stderr
