"""Estimates the error of a sparse grid, and checks that estimate."""
