"""Run files: the journal that is written first, the HDF5 file, and who owns them."""
