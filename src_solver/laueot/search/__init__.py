"""Searches for candidate grains."""
