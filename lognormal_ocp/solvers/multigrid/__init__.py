"""Smoothed aggregation multigrid, as a preconditioner for the systems of several samples at once.

`coarsening.py` makes the levels and their prolongators, and `cycle.py` applies them.
"""
