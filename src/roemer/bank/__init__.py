"""Template banks: the space of orbits, its metric, placement and verification."""
