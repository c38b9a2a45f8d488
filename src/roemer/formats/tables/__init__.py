"""Our tables."""
