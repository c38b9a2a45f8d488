"""Our HDF5 files."""
