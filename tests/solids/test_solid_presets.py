"""A small sample of the iterative presets' step counts."""

import importlib.util
from pathlib import Path

import pytest


def benchmark(*argv):
    path = Path(__file__).parents[2] / "benchmarks" / "solid_iterations.py"
    spec = importlib.util.spec_from_file_location("solid_iterations", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.main(argv)


@pytest.mark.parametrize("model", ["mixed", "two_field", "stokes_biot"])
@pytest.mark.parametrize(("dimension", "cells"), [("2", "12"), pytest.param("3", "4", marks=pytest.mark.slow)])
def test_steps_are_few_at_any_parameters(model, dimension, cells):
    steps, differences, _ = benchmark("--model", model, "--dimension", dimension, "--cells", cells, "--samples", "7").T
    assert steps.max() <= 60
    assert differences.max() < 1e-5
