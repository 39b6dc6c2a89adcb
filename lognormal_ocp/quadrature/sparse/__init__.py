"""Dimension-adaptive sparse quadrature. Start with `adaptive.py`."""
