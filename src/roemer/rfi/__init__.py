"""Flag interference in a beam, and read the beam without it."""
