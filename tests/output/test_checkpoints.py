"""A restart continues to the result of an unbroken run, and no accident costs the last good checkpoint."""

import resource
from pathlib import Path

import faceted_vessel
import firedrake as fd
import h5py
import pytest
from sheet import figures, stepper
from tubes import pressures, tube_file, vessel

import firedrake_poroshell as ps
from firedrake_poroshell.algebra.blocks import only
from firedrake_poroshell.models.coupled.normal_stress import NormalStress

VERSION_1 = Path(__file__).with_name("checkpoint-version-1.h5")

VESSELS = {1: VERSION_1.with_stem("checkpoint-version-1-vessel"), 2: VERSION_1.with_stem("checkpoint-version-2")}
# What faceted_vessel.py printed as it saved the first of those files, and three steps later.
AS_SAVED = [2.0784124456, 0.45941649426, 5.9315530294e-4, -0.48007806238, -0.10350170339, 0.69282605563, -0.1115223768]
LATER = [4.1870232653, 0.92140102169, 1.2085950846e-3, -0.30174797661, -0.31765168742, 0.73282629397, -0.11345791164]


@pytest.fixture
def constant_stress(monkeypatch):
    """The stored vessels were solved with a normal stress that was constant on each facet."""
    whole = NormalStress.matrices
    monkeypatch.setattr(NormalStress, "matrices", lambda stress: only(whole(stress), ["interface_pressure"]))


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2"])
def test_restart_on_a_renumbered_mesh(tmp_path, scheme):
    first, second = stepper(scheme), stepper(scheme, reorder=False)
    halfway = first.run(0.3)
    ps.save_checkpoint(first, tmp_path / "c.h5")
    ps.load_checkpoint(second, tmp_path / "c.h5")
    assert (second.steps, float(second.time)) == (3, 0.3)
    assert figures(second.state) == pytest.approx(figures(halfway), rel=1e-9, abs=1e-11)
    assert figures(second.run(0.6)) == pytest.approx(figures(first.run(0.6)), rel=1e-9, abs=1e-11)


def test_the_first_format_still_opens():
    restarted = stepper()
    ps.load_checkpoint(restarted, VERSION_1)
    assert restarted.steps == 3
    assert figures(restarted.run(0.6)) == pytest.approx(figures(stepper().run(0.6)), rel=1e-8, abs=1e-10)


@pytest.mark.parallel([1, 2])
def test_a_faceted_wall_of_the_first_format_opens_under_an_unchanged_script():
    restarted = faceted_vessel.stepper()
    with pytest.warns(UserWarning, match="carry over to the smooth wall"):
        ps.load_checkpoint(restarted, VESSELS[1])
    assert faceted_vessel.figures(restarted.state) == pytest.approx(AS_SAVED, rel=1e-8)
    # The facets' bending leaves its mark on the pores, until they have drained.
    unbroken = faceted_vessel.stepper()
    for running in (restarted, unbroken):
        running.run(0.4)
        running.dt = 10
    assert faceted_vessel.figures(restarted.run(50)) == pytest.approx(
        faceted_vessel.figures(unbroken.run(50)), abs=1e-3
    )


@pytest.mark.filterwarnings("ignore:A step of")
def test_the_polyhedron_with_plain_modes_carries_on_as_the_first_release_did(constant_stress):
    restarted = faceted_vessel.stepper(thickness_degree=3, smooth=False)
    ps.load_checkpoint(restarted, VESSELS[1])
    assert faceted_vessel.figures(restarted.run(0.6)) == pytest.approx(LATER, rel=1e-8)


def test_the_second_format_opens_under_an_unchanged_script():
    restarted, recomputed, unbroken = (faceted_vessel.stepper() for _ in range(3))
    for running in (restarted, recomputed):
        ps.load_checkpoint(running, VESSELS[2])
    # The file lacks the content of the fluid's pressure. That must not pass for fluid that a new material gave up.
    for level in recomputed._history:
        level.content = {}
    assert faceted_vessel.figures(restarted.step()) == pytest.approx(
        faceted_vessel.figures(recomputed.step()), rel=1e-8
    )
    # The three steps with a constant stress on each facet leave their mark on the pores.
    expected = faceted_vessel.figures(unbroken.run(0.6))
    assert faceted_vessel.figures(restarted.run(0.6)) == pytest.approx(expected, rel=5e-3)


def test_the_second_format_carries_on_as_an_unbroken_run(constant_stress):
    restarted, unbroken = faceted_vessel.stepper(), faceted_vessel.stepper()
    ps.load_checkpoint(restarted, VESSELS[2])
    assert restarted.steps == 3
    expected = faceted_vessel.figures(unbroken.run(0.6))
    assert faceted_vessel.figures(restarted.run(0.6)) == pytest.approx(expected, rel=1e-7)
    with pytest.raises(ValueError, match="'smoothed': True"):
        ps.load_checkpoint(faceted_vessel.stepper(smooth=False), VESSELS[2])


@pytest.mark.filterwarnings("ignore:A step of")
def test_the_third_format_carries_on_as_an_unbroken_run():
    restarted, unbroken = (faceted_vessel.stepper(1, is_split=True) for _ in range(2))
    ps.load_checkpoint(restarted, VERSION_1.with_stem("checkpoint-version-3"))
    assert restarted.steps == 3
    expected = faceted_vessel.figures(unbroken.run(0.6))
    assert faceted_vessel.figures(restarted.run(0.6)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parallel(3)
def test_a_vessel_restarts_on_more_and_on_fewer_ranks(shared_folder):
    path = tube_file(shared_folder, 0.6)

    def vessel_stepper(comm):
        t = fd.Constant(0)
        return ps.TimeStepper(vessel(ps.read_mesh(path, comm=comm), pressures(t, 0)), 0.01, t, scheme="bdf2")

    def values(state):
        return [state.energy, state.flux("outlet"), state.seepage("outer"), *state.probe("displacement", (0.6, 0.8, 1))]

    rank = fd.COMM_WORLD.rank
    many, few = vessel_stepper(fd.COMM_WORLD), vessel_stepper(fd.COMM_WORLD.Split(rank > 0))
    few.run(0.02)
    ps.save_checkpoint(few, shared_folder / f"few{int(rank > 0)}.h5")
    expected = values(few.run(0.06))
    fd.COMM_WORLD.barrier()
    ps.load_checkpoint(many, shared_folder / "few0.h5")
    many.run(0.04)
    ps.save_checkpoint(many, shared_folder / "many.h5")
    ps.load_checkpoint(few, shared_folder / "many.h5")
    assert values(few.run(0.06)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"cells": 3}, "another mesh or model.*field sizes"),
        ({"width": 1.001}, "another mesh"),
        ({"closure": "fixed_thickness"}, "another mesh or model.*closure"),
        ({"young": 2e3}, "another model.*young"),
    ],
)
def test_another_mesh_or_model_is_refused(other, message):
    refused = stepper(**other)
    with pytest.raises(ValueError, match=message):
        ps.load_checkpoint(refused, VERSION_1)
    assert (refused.steps, float(refused.time)) == (0, 0)


def test_new_materials_on_request():
    stiffer = stepper(young=2e3)
    ps.load_checkpoint(stiffer, VERSION_1, new_materials=True)
    assert stiffer.steps == 3


def test_damaged_files_are_refused(tmp_path):
    path, whole, reader = tmp_path / "c.h5", VERSION_1.read_bytes(), stepper()
    for content in (b"", b"not HDF5", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"c\.h5 is damaged"):
            ps.load_checkpoint(reader, path)
    path.write_bytes(whole.replace(b'"format_version": 1', b'"format_version": 9'))
    with pytest.raises(ValueError, match="later release"):
        ps.load_checkpoint(reader, path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file["poroshell/levels/1/displacement"][3, 2, 1] += 1e-9
    with pytest.raises(ValueError, match="checksum"):
        ps.load_checkpoint(reader, path)


def test_a_full_disk_or_a_second_save_leaves_the_earlier_file(tmp_path):
    running, path = stepper(), tmp_path / "c.h5"
    ps.save_checkpoint(running, path)
    earlier = path.read_bytes()
    running.step()
    with pytest.raises(FileExistsError):
        ps.save_checkpoint(running, path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="Cannot write a checkpoint"):
            ps.save_checkpoint(running, path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], earlier)
