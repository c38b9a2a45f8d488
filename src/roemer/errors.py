"""Faults that a user can fix. They are shown without a traceback."""

from pathlib import Path


class RoemerError(Exception):
    """Says what is wrong, where, and what to do."""


class InputError(RoemerError):
    """A file is missing, unreadable, or not what it claims to be."""


class UsageError(RoemerError):
    """A command or config asks for something that cannot be done."""


class DamagedError(InputError):
    """A file of our own is no longer as we wrote it."""

    def __init__(self, path: Path, how: str) -> None:
        super().__init__(f"{path} is damaged: {how}. Make or copy it again.")
        self.path, self.how = path, how
