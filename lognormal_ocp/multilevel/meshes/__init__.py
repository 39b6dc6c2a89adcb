"""The hierarchy of meshes, and the integrand of each level. Start with `hierarchy.py`."""
