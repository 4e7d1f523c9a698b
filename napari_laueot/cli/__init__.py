"""The `laueot` command, a front end over `Run`.
Flags and printing belong here, and nothing that a notebook would want too."""

from napari_laueot.cli.arguments import app, main

__all__ = ["app", "main"]
