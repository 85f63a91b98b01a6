"""The Slurm script in a real queue of one node, which the test starts on localhost.

As root on Debian: apt-get install slurmctld slurmd slurm-client slurm-wlm-plugins munge
"""

import csv
import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
ARGUMENTS = ["--size", "0.6", "--dt", "0.004", "--until", "1.2", "--solver", "direct"]
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("slurmctld") or os.geteuid() != 0, reason="It needs Slurm, and root."),
]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def output_of(*command):
    return subprocess.run([str(word) for word in command], cwd=CHECKOUT, text=True, capture_output=True).stdout


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


@pytest.fixture
def queue(tmp_path, monkeypatch):
    host, ports = socket.gethostname().partition(".")[0], (free_port(), free_port())
    (tmp_path / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, folder=tmp_path))
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    (tmp_path / "munge.key").write_bytes(os.urandom(128))
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munge = ["munged", "--foreground", "--force", *(f"--{flag}={tmp_path}/munge.{end}" for flag, end in files.items())]
    with ExitStack() as daemons:
        for command in (munge, ["slurmctld", "-D"], ["slurmd", "-D"]):
            daemons.callback(daemons.enter_context(subprocess.Popen(command, env=os.environ)).terminate)
            wait_for((tmp_path / "munge.socket").exists)
        wait_for(lambda: "idle" in output_of("sinfo"))
        yield
        output_of("scancel", "--user=root")


def rows(folder):
    if not (folder / "steps.csv").exists():
        return []
    with (folder / "steps.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("launcher", ["", "mpiexec"])
def test_a_job_near_its_limit_is_stopped_queued_again_and_finished(queue, tmp_path, monkeypatch, launcher):
    monkeypatch.setenv("LAUNCHER", launcher)
    queued, unbroken, log = tmp_path / "queued", tmp_path / "unbroken", tmp_path / "job.log"
    options = ["--parsable", "--ntasks=2", f"--output={log}"]
    job = output_of("sbatch", *options, "demos/vessel.slurm", *ARGUMENTS, "--output", queued).strip()
    wait_for(lambda: rows(queued)[1:] or not output_of("squeue", "--noheader"))
    # Slurm's own warning now falls due.
    output_of("scontrol", "update", f"JobId={job}", "TimeLimit=9")
    wait_for(lambda: "RUNNING" not in output_of("squeue", "--format=%T"))
    assert "Stopped by a signal" in log.read_text()
    output_of("scontrol", "update", f"JobId={job}", "TimeLimit=240")
    wait_for(lambda: not output_of("squeue", "--noheader"))
    assert {"JobState=COMPLETED", "Restarts=1"} <= set(output_of("scontrol", "show", "job", job).split())
    assert [run["ranks"] for run in json.loads((queued / "run.json").read_text())] == [2, 2]

    output_of("python", "demos/vessel.py", *ARGUMENTS, "--output", unbroken)
    for name in ("step", "energy", "outflow", "leak"):
        found, expected = ([float(row[name]) for row in rows(folder)] for folder in (queued, unbroken))
        assert len(found) == 301
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-9 * max(expected))
