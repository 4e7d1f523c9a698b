"""The compiler's settings, and small algebra for compiled loops.

Vectors here are tuples, which stay in registers where arrays would be allocated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
Triple = tuple[float, float, float]


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Kernels are serial and release the GIL: we run them
    on our own threads, because numba's fallback thread pool aborts when two jobs share it."""
    fast = {"contract", "reassoc", "arcp", "nsz", "afn"}  # all but the no-NaN and no-inf promises
    compiler = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=fast)
    return cast(Function, compiler(function))


@kernel
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def scaled(a: Triple, factor: float) -> Triple:
    return a[0] * factor, a[1] * factor, a[2] * factor


@kernel
def shifted(a: Triple, factor: float, b: Triple) -> Triple:
    """a + factor * b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def normalised(a: Triple) -> Triple:
    return scaled(a, 1 / math.sqrt(dot(a, a) + 1e-300))


@kernel
def row(array: np.ndarray, index: int) -> Triple:
    return np.float64(array[index, 0]), np.float64(array[index, 1]), np.float64(array[index, 2])


@kernel
def map_normals(matrix: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """`matrix` times each of `normals` (M, 3), at unit length again."""
    x, y, z = row(matrix, 0), row(matrix, 1), row(matrix, 2)
    mapped = np.empty((len(normals), 3))
    for m in range(len(normals)):
        old = row(normals, m)
        mapped[m, 0], mapped[m, 1], mapped[m, 2] = normalised(
            (dot(x, old), dot(y, old), dot(z, old))
        )
    return mapped


@kernel
def turned(orientation: np.ndarray, vector: Triple) -> np.ndarray:
    """`orientation` followed by a turn about `vector` by its length in radians."""
    angle, axis = math.sqrt(dot(vector, vector)), normalised(vector)
    result = np.empty((3, 3))
    for j in range(3):
        column = orientation[0, j], orientation[1, j], orientation[2, j]
        new = shifted(scaled(column, math.cos(angle)), math.sin(angle), cross(axis, column))
        new = shifted(new, (1 - math.cos(angle)) * dot(axis, column), axis)
        result[0, j], result[1, j], result[2, j] = new
    return result


@kernel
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


class _FirstCompile(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce: Callable[[], None] | None = announce

    def on_start(self, _: event.Event) -> None:
        announce, self._announce = self._announce, None
        if announce:
            announce()

    def on_end(self, _: event.Event) -> None:
        pass


def when_compiling(announce: Callable[[], None]) -> AbstractContextManager[Any]:
    """Within this context, call `announce` once if a kernel is not in the cache."""
    return event.install_listener("numba:compile", _FirstCompile(announce))
