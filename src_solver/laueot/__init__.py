"""Laue indexing with optimal transport: arrays in, grains out.

The names listed here are the public interface. Each loads on first use, because torch is slow to
import.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from laueot.crystal import Phase
    from laueot.errors import Cancelled, InputError
    from laueot.geometry import Detector, Setup
    from laueot.settings import Settings
    from laueot.simulation import simulate
    from laueot.solution import Solution
    from laueot.solve import index, refit
    from laueot.tables import Grains, Spots

_HOMES = {
    "Cancelled": "errors",
    "Detector": "geometry",
    "Grains": "tables",
    "InputError": "errors",
    "Phase": "crystal",
    "Settings": "settings",
    "Setup": "geometry",
    "Solution": "solution",
    "Spots": "tables",
    "index": "solve",
    "refit": "solve",
    "simulate": "simulation",
}
__all__ = [
    "Cancelled",
    "Detector",
    "Grains",
    "InputError",
    "Phase",
    "Settings",
    "Setup",
    "Solution",
    "Spots",
    "index",
    "refit",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'laueot' has no attribute {name!r}")
    return getattr(import_module(f"laueot.{_HOMES[name]}"), name)
