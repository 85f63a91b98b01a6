import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

# PETSc reads pytest's command line too, and would list its flags as unused.
os.environ.setdefault("PETSC_OPTIONS", "-options_left 0")

# Open MPI adds variables behind `os.environ` when it starts, and an mpiexec that inherits them fails. The workers of
# pytest-xdist find them in `os.environ` too, so the first process leaves word of which were there before.
MPI_PREFIXES = ("OMPI_", "ORTE_", "OPAL_", "PMIX_", "PRTE_")
OWN_VARIABLES = os.environ.setdefault("POROSHELL_TEST_VARIABLES", " ".join(os.environ)).split()


def approx(expected, rel=None, abs=None, plain=pytest.approx):
    """pytest's own allows 1e-12 by default, which passes anything that is small in SI units."""
    if abs is None:
        values = np.abs(np.asarray(list(expected.values()) if isinstance(expected, dict) else expected, dtype=complex))
        if values.size and not values.any():
            raise TypeError("A comparison with zero needs abs=, on the scale of the problem.")
        rel, abs = 1e-6 if rel is None else rel, 1e-12 * values[np.isfinite(values)].max(initial=0)
    return plain(expected, rel=rel, abs=abs)


pytest.approx = approx


def pytest_configure(config):
    """The tests differ so much in length that fixed shares would leave a worker idle for minutes."""
    if getattr(config.option, "dist", "no") == "load":
        config.option.dist = "worksteal"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Slow tests run only under -m or by name. A default -m would also reach the ranks that mpi-pytest starts."""
    for item in items:
        if any(word in item.name for mark in item.iter_markers("slow_for") for word in mark.args):
            item.add_marker("slow")
    if not config.option.markexpr and not any("::" in argument for argument in config.args):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def launch_without_mpi_variables(monkeypatch):
    """The time limit turns ranks that wait for one another into a failure."""
    run = subprocess.run

    def launch(command, *, env=os.environ, timeout=600, **options):
        kept = {
            name: value for name, value in env.items() if name in OWN_VARIABLES or not name.startswith(MPI_PREFIXES)
        }
        return run(command, env=kept, timeout=timeout, **options)

    monkeypatch.setattr(subprocess, "run", launch)


@pytest.fixture(autouse=True)
def exit_without_hanging():
    """Models do this for themselves, but some tests make none."""
    from mpi4py import MPI

    from firedrake_poroshell.parallel import keep_world_open

    keep_world_open(MPI.COMM_WORLD)


@pytest.fixture
def shared_folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    from mpi4py import MPI

    return Path(MPI.COMM_WORLD.bcast(tmp_path))


@pytest.fixture
def command_line():
    """Gives PETSc options as the command line would, until the test ends."""
    from firedrake.petsc import PETSc

    database = PETSc.Options()
    before = set(database.getAll())
    yield database.insertString
    for name in set(database.getAll()) - before:
        database.delValue(name)
