"""The application, and what its commands share."""

from __future__ import annotations

import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="Laue indexing with optimal transport: from frames or spots to grains.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def option(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, show_default=False, **more)


RunPath = Annotated[Path, typer.Argument(metavar="RUN.zarr")]


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def progress(verbose: bool = False) -> Any:
    """A bar in a terminal, and plain lines in a log or between the solver's own."""
    from napari_laueot.steps.progress_bar import StageLines

    if verbose:
        logging.getLogger("laueot").addHandler(logging.StreamHandler())
        logging.getLogger("laueot").setLevel(logging.INFO)
    return None if sys.stderr.isatty() and not verbose else StageLines()
