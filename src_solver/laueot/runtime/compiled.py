"""numba's settings, and small algebra for compiled loops.

Vectors here are tuples, which stay in registers where arrays would be allocated.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
Triple = tuple[float, float, float]

# All of fast math but the promises of no NaN and no infinity.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz", "afn"},
}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Kernels are serial and release the GIL: we run them
    on our own threads, because numba's fallback thread pool aborts when two jobs share it.

    The cache does not notice a change in another file, so a kernel takes `tuning` as arguments.
    """
    try:
        return cast(Function, numba.njit(function, nogil=True, cache=True, **_OPTIONS))
    except RuntimeError:  # there is no folder that numba may write to
        return cast(Function, numba.njit(function, nogil=True, **_OPTIONS))


def inner(function: Function) -> Function:
    """Compile as a part of the kernels that call it. Called from Python, it is plain Python."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


@inner
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def shifted(a: Triple, factor: float, b: Triple) -> Triple:
    """a + factor * b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner
def normalised(a: Triple) -> Triple:
    factor = 1 / math.sqrt(dot(a, a) + 1e-300)
    return a[0] * factor, a[1] * factor, a[2] * factor


@inner
def row(array: np.ndarray, index: int) -> Triple:
    return np.float64(array[index, 0]), np.float64(array[index, 1]), np.float64(array[index, 2])


@inner
def mapped(matrix: np.ndarray, normal: Triple) -> Triple:
    """`matrix` (3, 3) times `normal`, at unit length again."""
    x, y, z = dot(row(matrix, 0), normal), dot(row(matrix, 1), normal), dot(row(matrix, 2), normal)
    return normalised((x, y, z))


@inner
def rotate_in_place(orientation: np.ndarray, vector: Triple) -> None:
    """Follow `orientation` by a rotation about `vector` by its length in radians (Rodrigues)."""
    angle, axis = math.sqrt(dot(vector, vector)), normalised(vector)
    for column in range(3):
        old = orientation[0, column], orientation[1, column], orientation[2, column]
        aside = cross(axis, old)
        new = shifted(shifted(old, math.sin(angle), aside), 1 - math.cos(angle), cross(axis, aside))
        orientation[0, column], orientation[1, column], orientation[2, column] = new


@inner
def solve_in_place(matrix: np.ndarray, vector: np.ndarray) -> float:
    """Solve a positive definite system, given its lower triangle, by Cholesky's method.

    The solution replaces `vector`. Returns the log of the determinant.
    """
    size, log_det = len(vector), 0.0
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = value / matrix[j, j] if j < i else math.sqrt(max(value, 1e-12))
        for k in range(i):
            vector[i] -= matrix[i, k] * vector[k]
        vector[i] /= matrix[i, i]
        log_det += 2 * math.log(matrix[i, i])
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= matrix[k, i] * vector[k]
        vector[i] /= matrix[i, i]
    return log_det
