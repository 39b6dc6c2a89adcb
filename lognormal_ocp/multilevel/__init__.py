"""The multilevel method, which gives one error for the quadrature, the mesh and the field.

Start with `estimator.py`, which states the method and says what the other modules add to it.
"""
