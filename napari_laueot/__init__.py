"""Laue indexing with optimal transport, from raw frames to curated grains.

The names listed here are the public interface. Importing them loads neither Qt nor napari.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from laueot.runtime.errors import Cancelled, InputError

if TYPE_CHECKING:
    from napari_laueot.notebook.widget import Workbench
    from napari_laueot.outputs.simulating import simulate_experiment
    from napari_laueot.run import Run

__all__ = ["Cancelled", "InputError", "Run", "Workbench", "simulate_experiment"]
_HOMES = {"Run": "run", "Workbench": "notebook.widget", "simulate_experiment": "outputs.simulating"}


def __getattr__(name: str) -> Any:
    """Load on first use, so that napari and --help start quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module 'napari_laueot' has no attribute {name!r}")
    return getattr(import_module(f"napari_laueot.{_HOMES[name]}"), name)
