"""Truncated Matern fields, by the Karhunen-Loeve expansion. Start with `truncated_matern.py`.

decomposition.py        the eigenvalue problem, and how many of its solutions are needed
binning.py              the regular grid on which it is discretised
operators.py            its integral operator, which is applied by FFTs
lanczos.py              the eigensolver
splines.py              the evaluation of the modes at any point
"""
