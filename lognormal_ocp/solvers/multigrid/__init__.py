"""Smoothed aggregation multigrid, as a preconditioner for the systems of several samples at once.

`aggregation.py` makes one prolongator, `coarsening.py` all levels, and `cycle.py` applies them.
"""
