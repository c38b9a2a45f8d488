"""Reduce a beam's peaks to one candidate per signal."""
