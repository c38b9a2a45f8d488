"""Find pulsars in tight binaries with Keplerian template banks."""

__version__ = "0.1.0"
