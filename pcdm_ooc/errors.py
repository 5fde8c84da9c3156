"""The failures that users see. Each message names the cause and, where there is one, the remedy."""


class InputError(ValueError):
    """Bad usage or bad input. The command exits with 2."""


class ResourceError(OSError):
    """Too little disk or memory. The command exits with 1."""
