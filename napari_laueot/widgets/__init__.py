"""Thin panels over `Run`: the only code that imports Qt."""
