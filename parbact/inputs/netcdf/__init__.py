"""netCDF and HDF5 files, and arrays from Python, as variables that follow the CF conventions."""
