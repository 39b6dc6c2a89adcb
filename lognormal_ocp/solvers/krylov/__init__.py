"""GMRES for the systems of several samples at once.

`gmres.py` has the restarts and the stopping test, and `arnoldi.py` has one cycle between restarts.
"""
