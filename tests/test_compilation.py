"""A cold start compiles few kernels, and a warm one none."""

import gc
import os
import platform
import shlex
import subprocess
import sys

import firedrake as fd
import loopy
import pytest
from pyop2.configuration import configuration
from tubes import tube_file

import firedrake_poroshell as ps
from firedrake_poroshell.compiler import compiling

SCRIPT = """
import sys
import firedrake_poroshell as ps

mesh, k = ps.read_mesh(sys.argv[1]), float(sys.argv[2])
surface = ps.Midsurface.from_boundary(mesh, "wall")
shell = ps.NaghdiShell(surface, 0.05 * k, ps.Elastic(1e4 * k, 0.2 * k), bcs=[ps.Clamped("on_boundary")])
wall = ps.BiotShell(shell, ps.Pores(0.5 * k, 1e-5 * k, 1e-6 * k, 0.035 * k), outer=ps.Drained(k - 1))
fluid = ps.Stokes(mesh, 0.035 * k, [ps.FlowRate("inlet", inflow=k), ps.Pressure("outlet", k - 1)])
ps.TimeStepper(ps.StokesBiotShell(fluid, wall, slip=k - 1), 0.01 * k, solver_parameters="iterative").step()
"""


def test_other_values_on_another_mesh_compile_nothing(tmp_path):
    cache = tmp_path / "cache"
    variables = {"PYOP2_CACHE_DIR": str(cache / "pyop2"), "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": str(cache / "tsfc")}

    def cached_after(size, factor):
        command = [sys.executable, "-c", SCRIPT, tube_file(tmp_path, size), str(factor)]
        subprocess.run(command, env=os.environ | variables, check=True)
        return {path for path in cache.rglob("*") if path.is_file()}

    cold = cached_after(0.8, 1)
    # Each kernel takes about a second to compile.
    assert 0 < sum(path.suffix == ".so" for path in cold) <= 26
    assert cached_after(0.6, 1.7) == cold


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_restores_what_it_changes_even_after_an_error(collecting):
    caching = loopy.CACHING_ENABLED
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError), compiling():
            assert not gc.isenabled()
            raise ZeroDivisionError
        assert (gc.isenabled(), loopy.CACHING_ENABLED) == (collecting, caching)
    finally:
        gc.enable()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="Only this family has AVX-512.")
@pytest.mark.parametrize(
    ("cflags", "ldflags"),
    [
        ("-mno-avx512vl", ""),
        ("-mavx512f", ""),
        ("-march=skylake-avx512", ""),
        ("-mno-avx512f -mavx512bw", "-mavx512vl"),
    ],
)
def test_no_flag_lets_avx512_in(monkeypatch, cflags, ldflags):
    for name, flags in {"cflags": cflags, "ldflags": ldflags}.items():
        monkeypatch.setitem(configuration, name, flags)
    ps.Membrane(fd.UnitSquareMesh(1, 1))
    flags = shlex.split(f"-march=skylake-avx512 {configuration['cflags']} {configuration['ldflags']}")
    macros = subprocess.run(
        ["cc", *flags, "-dM", "-E", "-"], input="", text=True, capture_output=True, check=True
    ).stdout
    assert "__AVX2__" in macros
    assert "__AVX512F__" not in macros


def test_points_can_be_searched_once_a_kernel_has_been_loaded():
    """In a process of its own, since a balanced tree would use up its stack or its memory."""
    script = (
        "import resource, firedrake as fd, numpy as np;"
        "from firedrake_poroshell.mesh_files.contents import point_tree;"
        "fd.assemble(1 * fd.dx(fd.UnitSquareMesh(1, 1))); resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33));"
        "points = np.column_stack([np.arange(99) / 99, 5.0 * (np.arange(99) > 80)]);"
        "assert point_tree(points).query(points[7])[1] == 7"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
