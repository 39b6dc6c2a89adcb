"""The store, which keeps the values at solved quadrature nodes on disk for later runs to reuse.

`entries.py` finds the folder that belongs to a problem, and `records.py` reads and writes the
values in it. `revalidation.py` solves a few stored nodes again, to check that they still hold.
"""
