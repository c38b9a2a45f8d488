"""The release, apart from the interface, so that the lowest modules can name it."""

__version__ = "0.1.0"
