"""Telescopes' files."""
