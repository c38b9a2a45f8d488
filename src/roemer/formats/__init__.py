"""File formats, ours and others'."""
