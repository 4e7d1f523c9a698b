"""Laue indexing with optimal transport: arrays in, grains out.

The names listed here are the public interface. Each loads on first use, because torch is slow to
import.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from laueot.indexing import index, refit
    from laueot.model.crystal import Phase
    from laueot.model.geometry import Detector, Setup
    from laueot.model.settings import Settings
    from laueot.model.simulation import simulate
    from laueot.model.solution import Solution
    from laueot.model.tables import Grains, Spots
    from laueot.runtime.errors import Cancelled, InputError

_HOMES = {
    "Cancelled": "runtime.errors",
    "Detector": "model.geometry",
    "Grains": "model.tables",
    "InputError": "runtime.errors",
    "Phase": "model.crystal",
    "Settings": "model.settings",
    "Setup": "model.geometry",
    "Solution": "model.solution",
    "Spots": "model.tables",
    "index": "indexing",
    "refit": "indexing",
    "simulate": "model.simulation",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'laueot' has no attribute {name!r}")
    return getattr(import_module(f"laueot.{_HOMES[name]}"), name)
