"""Approximates expectations E[psi(y)] over independent standard normal parameters y_j.

This folder holds the algorithms of "the paper": P. Chen and O. Ghattas, "Sparse polynomial
approximation for optimal control problems constrained by elliptic PDEs with lognormal random
coefficients", arXiv:1903.05547. Equation numbers such as (4.6) are the paper's. A *node* is a point
y, and a *solve* is one evaluation of the integrand psi. Nothing here knows a PDE or MPI.

To follow the paper, read these files in turn:

    chaos.py               the Hermite expansion, (3.2) to (3.8)
    rules.py               the univariate rules Q_l and their differences, (4.2) to (4.4)
    indices.py             downward closed sets (4.10) and their neighbours (4.21)
    sparse/grid.py         the sparse quadrature, (4.6) and (4.7)
    sparse/indicators.py   the a-priori and a-posteriori indicators of Algorithm 1
    sparse/adaptive.py     the loop of Algorithm 1

The default "predicted" indicator and all of `sparse/estimation/` are our own heuristics.
`method.py` defines what the driver expects of any method, and `sampling.py` has Monte Carlo and
quasi-Monte Carlo.
"""
