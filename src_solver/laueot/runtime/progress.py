"""Progress reports."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with a description and the share of that stage done, from 0 to 1. May raise
`Cancelled`."""


def silent(stage: str, done: float) -> None:
    """The progress callback that shows nothing."""
