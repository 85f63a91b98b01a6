import functools
import os
import subprocess

import pytest


@pytest.fixture(autouse=True)
def launch_without_mpi_variables(monkeypatch):
    """Open MPI adds variables behind `os.environ` when it starts, and an mpiexec that inherits them fails."""
    monkeypatch.setattr(subprocess, "run", functools.partial(subprocess.run, env=os.environ))
