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
    assert {path.name for path in site.iterdir() if "-" not in path.name} == {"firedrake_poroshell"}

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
