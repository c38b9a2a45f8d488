"""Completeness: inject pulsars into real beams, run the stages, and count those that come back."""
