"""The package installs from a wheel and from a git URL, and runs the vessel job away from the checkout."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
ALONE = ["--no-deps", "--no-build-isolation"]


def run(*command, **options):
    return subprocess.run(
        [str(word) for word in command], check=True, text=True, stdout=subprocess.PIPE, **options
    ).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_the_vessel(tmp_path, source):
    project, site, work = (tmp_path / name for name in ("project", "site", "work"))
    shutil.copytree(
        CHECKOUT, project, ignore=shutil.ignore_patterns(".*", "__pycache__", "results", "build", "*.egg-info")
    )
    if source == "wheel":
        run(*PIP, "wheel", *ALONE, "--wheel-dir", tmp_path, project)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        for step in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Test"]):
            run("git", *step, cwd=project)
        requirement = f"git+{project.as_uri()}"
    run(*PIP, "install", *ALONE, "--target", site, requirement)
    assert {path.name for path in site.iterdir() if "-" not in path.name} == {"firedrake_poroshell", "bin"}

    shutil.copytree(CHECKOUT / "demos", work)
    (work / "preconditioners.py").write_text("raise ImportError('The package must not import this file of the user.')")
    options = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(
        sys.executable, "-c", "import importlib.util as u; print(u.find_spec('firedrake_poroshell'))", **options
    )
    launcher = ["mpiexec", "-n", "2"] if source == "git" else []
    run(
        *launcher,
        sys.executable,
        "vessel.py",
        "--size",
        "0.6",
        "--until",
        "0.05",
        "--solver",
        "iterative",
        timeout=1200,
        **options,
    )
    with (work / "results/vessel/steps.csv").open() as file:
        row = {name: float(value) for name, value in list(csv.DictReader(file))[-1].items()}
    assert row["inflow"] > 0.1
    assert row["inflow"] == pytest.approx(row["outflow"] + row["into the wall"], rel=1e-6)


def program(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def try_to_build(tmp_path, **variables):
    """`scripts/run` with a new environment, on a PATH of a few tools and those that the test has put in bin/."""
    (tools := tmp_path / "bin").mkdir(exist_ok=True)
    for name in ("bash", "dirname", "awk", "sort"):
        (tools / name).symlink_to(shutil.which(name))
    environment = {"PATH": str(tools), "POROSHELL_ENVIRONMENT": str(tmp_path / "new"), **variables}
    result = subprocess.run([CHECKOUT / "scripts/run", "true"], env=environment, text=True, capture_output=True)
    assert (result.returncode, (tmp_path / "new").exists()) == (1, False)
    return result.stderr


def test_a_system_without_apt_or_gnu_readlink_is_told_what_to_do(tmp_path):
    program(tmp_path / "bin/readlink", "echo 'readlink: illegal option' >&2; exit 1")
    assert try_to_build(tmp_path).startswith("build-environment: this system has no apt-get")


def test_an_old_python_is_refused_before_anything_is_installed(tmp_path):
    program(tmp_path / "bin/apt-get", "exit 1")
    message = try_to_build(tmp_path, POROSHELL_PYTHON=str(program(tmp_path / "python", "echo 3.9")))
    assert message.startswith("build-environment: Python 3.11 or later is needed")


@pytest.mark.skipif(not Path(sys.prefix, ".poroshell").exists(), reason="An active Firedrake is used as it is.")
def test_the_built_environment_comes_before_the_users_modules_and_mpi(tmp_path):
    program(tmp_path / "bin/mpiexec", "exit 1")
    for name in ("mpi4py", "sitecustomize", "json"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit(1)")
    (tmp_path / "mine.py").write_text("import json\nfrom mpi4py import MPI\nprint(MPI.COMM_WORLD.size, end='')")
    (tmp_path / "libmpi.so.40").write_text("Not a library.")
    foreign = {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}", "POROSHELL_ENVIRONMENT": sys.prefix}
    foreign |= {"PYTHONPATH": str(tmp_path), "LD_LIBRARY_PATH": str(tmp_path)}
    command = [CHECKOUT / "scripts/run", "mpiexec", "-n", "2", "python", "-c", "import mine"]
    assert run(*command, env=os.environ | foreign) == "22"
