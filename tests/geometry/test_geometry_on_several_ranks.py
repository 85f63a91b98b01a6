"""The collective geometry tests again on 2 and 3 ranks, all in one launch of mpiexec."""

import pytest
import test_caps
import test_mesh_reader
import test_names
import test_nearest
import test_orientation
import test_smooth_surfaces
import test_submeshes
from mesh_samples import run_collectively


@pytest.mark.parallel([2, 3])
@pytest.mark.slow_for("nprocs=2")
def test_all_collective_tests(tmp_path):
    modules = [test_names, test_mesh_reader, test_submeshes, test_orientation, test_nearest]
    run_collectively([*modules, test_smooth_surfaces, test_caps], tmp_path)
