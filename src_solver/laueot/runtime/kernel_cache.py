"""A cache for compiled kernels that notices every edit.

numba looks only at the kernel's own file, though it compiles in the helpers and the constants of
other files too.
"""

from __future__ import annotations

import hashlib
import pickle
import time
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import IO, Any

import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

CONSTANTS = (int, float, str, tuple, np.generic, np.ndarray)
LONGEST_WAIT_S, POLL_S = 30.0, 0.05  # for another process that compiles the same kernel


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _instructions(code: CodeType) -> Iterator[bytes]:
    yield code.co_code + repr((code.co_names, code.co_varnames)).encode()
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
        else:
            yield repr(constant).encode()


def _ingredients(function: FunctionType, seen: set[FunctionType]) -> Iterator[bytes]:
    """The code of a function, with that of the helpers and the constants that it reaches."""
    seen.add(function)
    yield from _instructions(function.__code__)
    yield repr(function.__defaults__).encode()
    names = sorted(set(_names(function.__code__)))
    reached = [function.__globals__.get(name) for name in names]
    for module in [each for each in reached if isinstance(each, ModuleType)]:
        reached += [vars(module).get(name) for name in names]
    for each in reached:
        helper = getattr(each, "__wrapped__", each)  # a kernel or an intrinsic wraps a function
        if isinstance(each, CONSTANTS):
            yield pickle.dumps(each)
        elif isinstance(helper, FunctionType) and helper not in seen and not _is_library(helper):
            yield from _ingredients(helper, seen)


def _is_library(function: FunctionType) -> bool:
    """numba has its own versions of these, and does not compile their code."""
    return function.__module__.split(".")[0] in ("numpy", "numba", "llvmlite")


class KernelCache(FunctionCache):
    _turn: IO[str] | None = None  # the lock that is held while compiling

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        content = b"".join(_ingredients(self._py_func, set()))
        return *super()._index_key(signature, codegen), hashlib.sha256(content).hexdigest()

    def _load(self, signature: Any, context: Any) -> Any:
        """numba's own would first load all of the compiler, which takes half a second."""
        rtsys.initialize(context)
        with suppress(OSError):  # such as another user's file
            return self._load_overload(signature, context)
        return None

    def _take_turn(self) -> None:
        """Wait while another process compiles this kernel. Without locks, both do."""
        import fcntl

        self._end_turn()
        self._turn = open(f"{self.cache_path}/{self._py_func.__name__}.lock", "a")  # noqa: PTH123, SIM115
        for _ in range(round(LONGEST_WAIT_S / POLL_S)):
            with suppress(BlockingIOError):
                return fcntl.flock(self._turn, fcntl.LOCK_EX | fcntl.LOCK_NB)
            time.sleep(POLL_S)
        return None

    def _end_turn(self) -> None:
        if self._turn:
            self._turn.close()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba compiles if this gives None, and then saves."""
        if (found := self._load(signature, context)) is None:
            with suppress(OSError, ImportError):
                self._take_turn()
            if (found := self._load(signature, context)) is not None:
                self._end_turn()
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # such as a full quota
            super().save_overload(signature, data)
        self._end_turn()


def cache_for(function: Any) -> Any:
    """One that keeps nothing, where there is no folder that numba may write to."""
    try:
        return KernelCache(function)
    except RuntimeError:
        return NullCache()


def is_yet_to_be_cached(kernel: Any) -> bool:
    """For a kernel without arguments. False where nothing can be cached. It takes no lock,
    which would hold up the process that is to compile it."""
    cache = kernel._cache
    return isinstance(cache, KernelCache) and cache._load((), kernel.targetctx) is None
