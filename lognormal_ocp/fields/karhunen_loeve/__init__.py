"""Truncated Matern fields, by the Karhunen-Loeve expansion. Start with `truncated_matern.py`.

decomposition.py        the eigenvalue problem, and how many of its solutions are needed
binning.py              the regular grid on which it is discretised
operators.py            its integral operator, which `convolution.py` applies by FFTs
lanczos.py, krylov.py   the eigensolver
splines.py              the evaluation of the modes at any point
"""
