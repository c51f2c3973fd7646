"""SciPy's BLAS and LAPACK, on column-major blocks inside flat arrays.

A block is (address, leading dimension). The routines are linked by name, which unlike a function
pointer leaves the callers cacheable. Fortran takes its scalars by address, so each caller owns a
small array to hold them. Its integers have 64 bits. A BLAS with 32-bit integers reads their low
halves, which come first on a little-endian machine, so the same code serves both kinds.
"""

import ctypes
import sys
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.extending import get_cython_function_address

from .._system.compilation import inlined

Block = tuple[int, int]

# Byte offsets into the scalars: the six integers of a call, two numbers and four letters.
_I, _J, _K, _LDA, _LDB, _LDC, _ONE, _MINUS_ONE = range(0, 64, 8)
_N, _T, _L, _R = range(64, 68)

if sys.byteorder != "little":
    raise ImportError("psjax's sparse factorization needs a little-endian machine")


def new_scalars() -> np.ndarray:
    data = bytes(_ONE) + np.array([1.0, -1.0]).tobytes() + b"NTLR" + bytes(4)
    return np.frombuffer(data, np.int64).copy()


def _routine(library: str, name: str, arguments: int) -> Any:
    pointer = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    if numba.config.DISABLE_JIT:  # pyright: ignore
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(pointer)
        return lambda *addresses: function(*map(int, addresses))
    binding.add_symbol(f"psjax_{name}", pointer)
    return numba.types.ExternalFunction(f"psjax_{name}", numba.void(*[numba.intp] * arguments))


_dgemm = _routine("blas", "dgemm", 13)
_dsyrk = _routine("blas", "dsyrk", 10)
_dtrsm = _routine("blas", "dtrsm", 11)
_dpotrf = _routine("lapack", "dpotrf", 5)


@inlined
def block(a: np.ndarray, start: int, leading: int) -> Block:
    return np.intp(a.ctypes.data) + 8 * start, np.intp(leading)  # pyright: ignore[reportReturnType]


@inlined
def subtract_product(
    scalars: np.ndarray, c: Block, a: Block, b: Block, shape: tuple[int, int, int], transposed: bool
) -> None:
    """C −= A B, or A Bᵀ. `shape` is the rows and columns of C, and the columns of A."""
    s = np.intp(scalars.ctypes.data)
    scalars[0], scalars[1], scalars[2] = shape
    scalars[3], scalars[4], scalars[5] = a[1], b[1], c[1]
    op, alpha, beta = s + (_T if transposed else _N), s + _MINUS_ONE, s + _ONE
    m, n, k, lda, ldb, ldc = s + _I, s + _J, s + _K, s + _LDA, s + _LDB, s + _LDC
    _dgemm(s + _N, op, m, n, k, alpha, a[0], lda, b[0], ldb, beta, c[0], ldc)


@inlined
def subtract_square(scalars: np.ndarray, c: Block, a: Block, rows: int, columns: int) -> None:
    """The lower triangle of C −= A Aᵀ, for A of these rows and columns."""
    s = np.intp(scalars.ctypes.data)
    scalars[0], scalars[1], scalars[3], scalars[5] = rows, columns, a[1], c[1]
    _dsyrk(s + _L, s + _N, s + _I, s + _J, s + _MINUS_ONE, a[0], s + _LDA, s + _ONE, c[0], s + _LDC)


@inlined
def divide(
    scalars: np.ndarray, b: Block, lower: Block, rows: int, columns: int, transposed: bool
) -> None:
    """B ← B L⁻¹, or B L⁻ᵀ, for B of these rows and columns."""
    s = np.intp(scalars.ctypes.data)
    scalars[0], scalars[1], scalars[3], scalars[4] = rows, columns, lower[1], b[1]
    op = s + (_T if transposed else _N)
    _dtrsm(s + _R, s + _L, op, s + _N, s + _I, s + _J, s + _ONE, lower[0], s + _LDA, b[0], s + _LDB)


@inlined
def cholesky(scalars: np.ndarray, a: Block, size: int) -> bool:
    """A ← L with L Lᵀ = A, if A is positive definite."""
    s = np.intp(scalars.ctypes.data)
    scalars[0], scalars[2], scalars[3] = size, 0, a[1]
    _dpotrf(s + _L, s + _I, a[0], s + _LDA, s + _K)
    return scalars[2] == 0
