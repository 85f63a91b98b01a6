"""A small sample of the iterative presets' step counts."""

import firedrake as fd
import fracture_injection
import numpy as np
import pytest
import solid_iterations

import firedrake_poroshell as ps


@pytest.mark.parametrize("model", ["mixed", "two_field", "stokes_biot"])
@pytest.mark.parametrize(("dimension", "cells"), [("2", "12"), pytest.param("3", "4", marks=pytest.mark.slow)])
def test_steps_are_few_at_any_parameters(model, dimension, cells):
    flags = ["--model", model, "--dimension", dimension, "--cells", cells, "--samples", "7"]
    steps, differences, _ = solid_iterations.main(flags).T
    assert steps.max() <= 60
    assert differences.max() < 1e-5


def assert_few_steps(model, dt):
    state, direct = (ps.TimeStepper(model, dt, solver_parameters=preset).step() for preset in ("iterative", "direct"))
    assert state.iterations <= 60
    for name in model.spaces:
        expected = direct[name].dat.data_ro
        assert np.linalg.norm(state[name].dat.data_ro - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_tiny_flux_in_a_tight_rock_is_accurate():
    data = {"permeability": 1.4e-19, "young": 1.1e10, "storage": 7.7e-7, "slip": 0.039, "poisson": 0.49}
    assert_few_steps(solid_iterations.build("stokes_biot", 3, 4, {k: fd.Constant(v) for k, v in data.items()}), 60)


def test_steps_are_few_in_a_narrow_closed_fracture(tmp_path):
    fracture_injection.write_mesh(tmp_path / "fracture.msh", 0.05)
    assert_few_steps(fracture_injection.build(ps.read_mesh(tmp_path / "fracture.msh")), 5.0)


@pytest.mark.parametrize("grading", [lambda y: y**4, lambda y: y / 50], ids=["some", "all"])
def test_steps_are_few_with_flat_cells(grading):
    mesh = fd.UnitSquareMesh(16, 16)
    mesh.coordinates.dat.data[:, 1] = grading(mesh.coordinates.dat.data_ro[:, 1])
    bcs, pores = [ps.Clamped(1), ps.Pressure(4, 1.0)], ps.Pores(0.9, 0, 1e-3, 1)
    model = ps.Biot(mesh, ps.Elastic(1e3, 0.45), pores, bcs, {3: ps.Drained()})
    assert_few_steps(model, 1e-3)


@pytest.mark.parallel(2)
def test_a_nest_may_be_split_in_any_order():
    bcs, pores = [ps.Clamped(3), ps.Pressure(4, 0.1)], ps.Pores(1, 0.1, 1, 1)
    solid = ps.Biot(fd.UnitSquareMesh(8, 8), ps.Elastic(10, 0.3), pores, bcs, {4: ps.Drained()})
    options = {"mat_type": "nest", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    options |= {"pc_fieldsplit_0_fields": "2,0", "pc_fieldsplit_1_fields": "1"}
    split, whole = (ps.TimeStepper(solid, 0.01, solver_parameters=chosen).step() for chosen in (options, "direct"))
    assert split.energy == pytest.approx(whole.energy, rel=1e-6)
