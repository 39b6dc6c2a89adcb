"""The reader of Abaqus input files (.inp). Start with `reader.py`, which describes the format."""
