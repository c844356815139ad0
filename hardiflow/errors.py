"""Errors whose message is meant for the user, and is shown without a traceback."""

__all__ = ["HardiflowError", "InputError", "UsageError"]


class HardiflowError(Exception):
    """A failure with a known cause."""


class InputError(HardiflowError, ValueError):
    """The data cannot be used. The message names the cause, and the file where there is one."""


class UsageError(HardiflowError, ValueError):
    """The options are wrong, or select nothing to process."""
