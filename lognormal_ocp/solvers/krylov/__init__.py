"""GMRES for the systems of several samples at once."""
