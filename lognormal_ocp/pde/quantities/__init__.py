"""How quantities of interest are read off a batch of solutions.

`observables.py` has the built-in quantities. A user's own quantity is a function of a `Solution`
(solution.py), which `custom.py` evaluates.
"""
