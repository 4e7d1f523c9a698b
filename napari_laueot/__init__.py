"""Laue indexing with optimal transport, from raw frames to curated grains.

The names listed here are the public interface. Importing them loads neither Qt nor napari.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from laueot.errors import Cancelled, InputError

if TYPE_CHECKING:
    from napari_laueot.run import Run

__all__ = ["Cancelled", "InputError", "Run"]


def __getattr__(name: str) -> Any:
    if name != "Run":
        raise AttributeError(f"module 'napari_laueot' has no attribute {name!r}")
    from napari_laueot.run import Run  # on first use, so that napari and --help start quickly

    return Run
