"""Turns the contents of a mesh file, as `io.meshes` reads them, into one checked mesh.

Start with `files.py`, which calls the other modules in order.
"""
