"""Optimisation of a *shared* control, which is one control z for all realisations y of the field.

Start with `search.py`, which states the problem and has the outer loop. `rounds.py` chooses its
quadrature rules, and `replicates.py` estimates its errors. `distributed.py` applies it to a control
that is a function on the mesh, and the folder `wells/` to the rates of wells.
"""
