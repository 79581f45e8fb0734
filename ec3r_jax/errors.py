"""How a fault of a user's input, settings or machine is told: one exception, or a warning."""

from collections.abc import Callable

Warn = Callable[[str], None]
"""Takes a sentence about a fault that does not stop the work."""


class Ec3rError(Exception):
    """A problem the user can fix. The message names the cause and needs no traceback."""


def check_version(name: object, version: int, newest: int) -> None:
    """Refuses what a later release stored."""
    if version > newest:
        raise Ec3rError(
            f"{name} has format version {version}, but this ec3r-jax reads up to {newest};"
            " upgrade it"
        )
