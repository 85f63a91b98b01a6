"""The collective geometry tests again on 2 and 3 ranks, all in one launch of mpiexec."""

import inspect
import traceback

import pytest
import test_mesh_reader
import test_names
import test_nearest
import test_orientation
import test_submeshes
from firedrake.petsc import garbage_cleanup
from mesh_samples import COMM


@pytest.mark.parallel([2, 3])
def test_all_collective_tests(tmp_path):
    for module in (test_names, test_mesh_reader, test_submeshes, test_orientation, test_nearest):
        for name, test in vars(module).items():
            if name.startswith("test_"):
                try:
                    test(*[tmp_path for _ in inspect.signature(test).parameters])
                except BaseException:
                    # The other ranks would wait for this one for ever.
                    traceback.print_exc()
                    COMM.Abort(1)
                # PETSc frees parallel objects only when all ranks ask together.
                garbage_cleanup(COMM)
