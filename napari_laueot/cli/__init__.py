"""The `laueot` command, a front end over `Run`.
Flags and printing belong here, and nothing that a notebook would want too."""

from napari_laueot.cli import arguments, results
from napari_laueot.cli.app import app
from napari_laueot.cli.arguments import main

__all__ = ["app", "arguments", "main", "results"]
