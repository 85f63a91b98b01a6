import pytest
import test_formats
from mesh_samples import run_collectively


@pytest.mark.parallel(3)
def test_all_formats(shared_folder):
    run_collectively([test_formats], shared_folder)
