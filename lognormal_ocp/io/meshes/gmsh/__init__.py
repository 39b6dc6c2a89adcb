"""Reads Gmsh's formats 2 and 4."""
