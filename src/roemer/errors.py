"""Faults that a user can fix. They are shown without a traceback."""


class RoemerError(Exception):
    """Says what is wrong, where, and what to do."""


class InputError(RoemerError):
    """A file is missing, unreadable, or not what it claims to be."""


class UsageError(RoemerError):
    """A command or config asks for something that cannot be done."""
