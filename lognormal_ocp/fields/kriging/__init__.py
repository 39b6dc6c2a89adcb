"""Gaussian fields that are conditioned on measurements of kappa. Start with `simple_kriging.py`.

measurements.py   reads and checks the user's table
plausibility.py   warns of measurements that do not fit the field
conditioning.py   conditions the mean, the modes and the remainder of an expansion
correlations.py   computes the correlations between the measurements and a mesh's points
"""
