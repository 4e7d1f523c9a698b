"""Compiler settings, workers, progress and errors.
How work runs, with no crystallography."""
