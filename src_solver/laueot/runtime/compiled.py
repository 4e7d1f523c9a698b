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
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic, register_jitable
from numba.np.arrayobj import populate_array

from laueot.runtime.compiler import HelperCompiler, KernelCompiler
from laueot.runtime.kernel_cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])
Triple = tuple[float, float, float]


# All of fast math but the promises of no NaN and no infinity. The wrapper, for calls from C, only
# takes time to compile.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz", "afn"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Kernels are serial and release the GIL: we run them
    on our own threads, because numba's fallback thread pool aborts when two jobs share it.

    A kernel makes no array but `local_zeros`, and returns none. So it counts no references, and is
    quicker to compile and to run.
    """
    options: dict[str, Any] = {"nogil": True, "_nrt": False, "pipeline_class": KernelCompiler}
    compiled: Any = numba.njit(**options, **_OPTIONS)(function)
    compiled._cache = cache_for(function)  # as `cache=True` would, with numba's own cache
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """Compile as a part of the kernels that call it, which is quicker than as a kernel of its own.
    Called from Python, it is plain Python."""
    return cast(Function, register_jitable(pipeline_class=HelperCompiler, **_OPTIONS)(function))


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load `array[index]` into the cache, and go on. The index need not be valid."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        struct = context.make_array(signature.args[0])(context, builder, arguments[0])
        shift = builder.mul(arguments[1], builder.extract_value(struct.strides, 0))
        address = cgutils.pointer_add(builder, struct.data, shift, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To read, to keep in all levels of the cache, as data.
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return numba.void(array, numba.intp), emit


prefetch = cast(Callable[[np.ndarray, int], None], intrinsic(_prefetch))


def _on_stack(shape: Any, item: Any) -> Any:
    """A small array of a fixed shape, on the stack: it ends with the function that makes it."""
    sizes = [each.literal_value for each in getattr(shape, "types", [shape])]
    kind = numba.types.Array(item, len(sizes), "C")

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        array, item_bytes = context.make_array(kind)(context, builder), item.bitwidth // 8
        data = cgutils.alloca_once(builder, context.get_data_type(item), math.prod(sizes))
        cgutils.memset(builder, data, cgutils.intp_t(item_bytes * math.prod(sizes)), 0)
        strides = [item_bytes * math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        lengths, steps = ([cgutils.intp_t(n) for n in each] for each in (sizes, strides))
        populate_array(array, data, lengths, steps, item_bytes, meminfo=None)
        return array._getvalue()

    return kind(shape), emit


def _maker(item: Any) -> Callable[[int | tuple[int, ...]], np.ndarray]:
    return cast(Any, intrinsic(prefer_literal=True)(lambda _, shape: _on_stack(shape, item)))


local_zeros, local_indices = _maker(numba.float64), _maker(numba.int32)


@inner
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def scaled(a: Triple, factor: float) -> Triple:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inner
def shifted(a: Triple, factor: float, b: Triple) -> Triple:
    """a + factor * b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner
def normalised(a: Triple) -> Triple:
    return scaled(a, 1 / math.sqrt(dot(a, a) + 1e-300))


@inner
def row(array: np.ndarray, index: int) -> Triple:
    return np.float64(array[index, 0]), np.float64(array[index, 1]), np.float64(array[index, 2])


@inner
def rows_of(matrix: np.ndarray) -> tuple[Triple, Triple, Triple]:
    return row(matrix, 0), row(matrix, 1), row(matrix, 2)


@inner
def mapped(matrix: tuple[Triple, Triple, Triple], normal: Triple) -> Triple:
    """`matrix` times `normal`, at unit length again."""
    return normalised((dot(matrix[0], normal), dot(matrix[1], normal), dot(matrix[2], normal)))


@inner
def turn_in_place(orientation: np.ndarray, vector: Triple) -> None:
    """Follow `orientation` by a turn about `vector` by its length in radians."""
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


def say_compiling(kernel: Callable[[], None]) -> None:
    """Tell `when_compiling` of a kernel that another process compiles."""
    with event.trigger_event("numba:compile", data={"dispatcher": kernel, "args": ()}):
        pass
