"""Fold candidates from the beam itself, and plot them."""
