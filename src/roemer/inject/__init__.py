"""Completeness: hide pulsars in real beams, run the stages, and count those that come back."""
