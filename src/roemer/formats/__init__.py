"""One module per file format, ours and others'."""
