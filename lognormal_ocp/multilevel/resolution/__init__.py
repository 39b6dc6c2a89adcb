"""Checks that the meshes are fine enough for their differences to show the error.

Start with `checks.py`, which lists the features of a problem that are still unresolved.
"""
