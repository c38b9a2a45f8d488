"""Kepler, delays, the barycentre and ephemerides: the only home of signs and epochs."""
