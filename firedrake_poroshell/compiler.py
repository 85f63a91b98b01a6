"""Keeps the C compiler away from a fault that gives wrong matrices without any error."""

import platform

from pyop2.configuration import configuration


def avoid_avx512() -> None:
    """Compile this process's kernels without AVX-512, unless PYOP2_CFLAGS says something of it.

    With 512-bit vectors, GCC 12.2 at -O3 writes one row of a small dense block in place of another. It happens, for
    one, in the divergence of four flux modes.
    """
    if platform.machine() == "x86_64" and "avx512" not in configuration["cflags"]:
        configuration["cflags"] = f"{configuration['cflags']} -mno-avx512f".strip()
