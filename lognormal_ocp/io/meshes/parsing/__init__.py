"""The low-level parsing that the mesh readers share: text, binary numbers, XML and HDF5.

These modules check what they read, and raise `DamageError` if a file breaks its format's rules.
"""
