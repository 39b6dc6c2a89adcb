"""Gaussian random fields kappa(x, y) = mean(x) + sum_j y_j mode_j(x), with standard normal y_j.

The coefficient of the PDE is exp(kappa). Users describe a field by a class of `matern.py` or
`series.py`. On a mesh it becomes an `Expansion` (see `expansion.py`, the file to read first), which
`values.py` evaluates for batches of parameter vectors y.

    karhunen_loeve/   the modes of a truncated Matern field
    lattices/         untruncated fields, which keep all fine scales
    kriging/          conditioning on measurements of kappa
"""
