"""Untruncated fields, as sums of *lattice fields*: bumps with random heights on regular lattices.

lattice.py                  defines one lattice field; start here
lattice_sum.py, lattice.c   evaluate a sum of them at any points
untruncated_matern.py       builds the Matern field, from the lattices that `scales.py` chooses
leading.py                  finds its leading modes, which become the parameters
inaccuracy.py               estimates the error of its covariance
low_pass.py                 damps the scales that a mesh cannot resolve
untruncated_sine.py         builds the infinite sine series
"""
