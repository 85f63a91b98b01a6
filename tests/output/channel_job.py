"""A job on a tiny channel, and what its folder holds."""

import csv
from functools import cache
from xml.etree import ElementTree

import firedrake as fd
import pytest

import firedrake_poroshell as ps


@cache
def square():
    return fd.UnitSquareMesh(2, 2)


@cache
def channel():
    return ps.Stokes(square(), 1.0, [ps.Pressure(1, 1.0), ps.Pressure(2, 0.0), ps.NoSlip([3, 4])], density=1.0)


def job(folder, fields=("velocity", "pressure"), period=None, **options):
    stepper = ps.TimeStepper(channel(), 0.1, period=period)
    return ps.Job(stepper, folder, fields=fields, **{"resume": True, "progress": False} | options)


def until_step(running, step):
    """Break off after a step's output, and before its checkpoint."""

    def interrupt(state):
        if running.stepper.steps == step:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        running.run(9.0, callback=interrupt)


def times(folder, kind="fluid"):
    entries = list(ElementTree.parse(folder / f"{kind}.pvd").iter("DataSet"))
    assert all((folder / entry.get("file")).is_file() for entry in entries)
    return [round(float(entry.get("timestep")), 9) for entry in entries]


def steps(folder):
    with (folder / "steps.csv").open(newline="", encoding="utf-8") as file:
        return [int(row["step"]) for row in csv.DictReader(file)]
