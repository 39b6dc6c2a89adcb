"""What the readers share: text, XML, HDF5 and netCDF."""
