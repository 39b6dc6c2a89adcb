"""Dimension-adaptive sparse quadrature: section 4 and Algorithm 1 of Chen and Ghattas.

Start with `adaptive.py`, which ties the parts together. `indicators.py` chooses the multi-indices,
`grid.py` gives their nodes and operators, and `surpluses.py` records what each index contributes.
`margin.py` and `estimation/` serve our own prediction of the contributions of unsolved indices.
"""
