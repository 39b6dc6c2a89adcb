"""The reader of XDMF files. Start with `reader.py`, which describes the format."""
