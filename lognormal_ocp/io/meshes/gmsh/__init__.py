"""The reader of Gmsh's formats 2 and 4. Start with `reader.py`, which describes the sections."""
