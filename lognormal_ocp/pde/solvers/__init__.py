"""Solvers for the optimality system at many nodes."""
