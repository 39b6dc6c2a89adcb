"""The low-level parsing that the mesh readers share: text, binary numbers, XML, HDF5 and netCDF.

These modules check what they read, and raise `DamageError` if a file breaks its format's rules.
"""
