"""Test beams with known contents."""
