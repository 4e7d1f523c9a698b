"""The two ways in which work ends early on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and is meant for the user."""


class Cancelled(Exception):
    """Raise this from a progress callback to stop the work. Nothing half-done is kept."""
