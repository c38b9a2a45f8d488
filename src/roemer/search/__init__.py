"""Undo each trial orbit, transform, sum harmonics and keep the peaks."""
