"""The one exception that a user's input, settings or machine can cause."""


class Ec3rError(Exception):
    """A problem the user can fix. The message names the cause and needs no traceback."""
