"""Smoothed aggregation multigrid for the systems of several samples at once."""
