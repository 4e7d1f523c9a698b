import tracemalloc

import numba
import numpy as np

from laueot.runtime.compiled import inner, kernel, local_indices, local_zeros
from laueot.runtime.compiler import KernelCompiler


@inner
def _fill(table, value):
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            table[i, j] += value * i + j


@kernel
def _tables(result):
    for n in range(len(result)):
        table, counts = local_zeros((2, 3)), local_indices(5)
        _fill(table, n + 0.5)
        counts[4] += n
        for i in range(2):
            for j in range(3):
                result[n, i, j] = table[i][j] + 100 * counts[4] + counts[3]


def test_local_arrays_are_fresh_each_time_and_laid_out_as_numpy_would():
    _tables(result := np.empty((4, 2, 3)))
    n, i, j = np.indices(result.shape)
    np.testing.assert_array_equal(result, (n + 0.5) * i + j + 100 * n)


@inner
def _fresh(size):
    return np.ones(size)


@numba.njit(pipeline_class=KernelCompiler)
def _sum_of_fresh(rounds, size):
    total = 0.0
    for _ in range(rounds):
        total += _fresh(size)[-1]
    return total


def test_the_compiler_frees_the_arrays_of_code_that_makes_any():
    _sum_of_fresh(1, 1)
    tracemalloc.start()
    try:
        assert _sum_of_fresh(50, 100_000) == 50
        left_bytes, most_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert left_bytes < 800_000 <= most_bytes < 3 * 800_000
