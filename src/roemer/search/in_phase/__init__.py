"""Harmonics added in phase: a Gaussian pulse of any width, matched to the Fourier amplitudes."""
