"""Our own HDF5 files, and the run directory that holds them."""
