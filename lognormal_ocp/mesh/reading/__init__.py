"""Turns the contents of a mesh file into one checked mesh. Start with `files.py`."""
