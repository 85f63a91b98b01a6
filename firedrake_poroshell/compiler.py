"""How kernels are compiled: correctly, and without needless work."""

import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import ufl

from .internals import COMPILER_FLAGS, loopy_caching

NO_AVX512 = "-mno-avx512f"


def avoid_avx512() -> None:
    """Compile this process's kernels without AVX-512, whatever flags the user has given.

    With 512-bit vectors, GCC 12.2 at -O3 writes one row of a small dense block in place of another. It happens, for
    one, in the divergence of four flux modes.
    """
    if platform.machine() != "x86_64":
        return
    # The last flag wins, and the linker's come last on the one command that compiles and links.
    for name in ("cflags", "cxxflags", *["ldflags"] * ("avx512" in COMPILER_FLAGS["ldflags"])):
        if not COMPILER_FLAGS[name].endswith(NO_AVX512):
            COMPILER_FLAGS[name] = f"{COMPILER_FLAGS[name]} {NO_AVX512}".strip()


@contextmanager
def compiling() -> Iterator[None]:
    """A block, or a decorated function, in which kernels may be compiled. It restores what it changes.

    The form compilers make millions of objects, which the garbage collector would scan again and again. And loopy would
    hash and store each stage of a kernel, although Firedrake keeps the finished code and so never asks for it twice.
    """
    avoid_avx512()
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with loopy_caching(False):
            yield
    finally:
        if was_collecting:
            gc.enable()


def compiled_with(measure: ufl.Measure, **parameters: object) -> ufl.Measure:
    """The same measure, with some of TSFC's parameters for its integrals alone."""
    return measure.reconstruct(metadata=measure.metadata() | parameters)


def monomial(factor: float, base: ufl.core.expr.Expr, power: int) -> ufl.core.expr.Expr:
    """factor × base ** power, written so that forms which differ only in these two numbers share a kernel."""
    return fd.Constant(factor) * base ** fd.Constant(power)
