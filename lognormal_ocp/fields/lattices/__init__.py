"""Untruncated fields, as sums of random bumps on lattices. Start with `lattice.py`."""
