"""The multilevel method, with one error for quadrature, mesh and field. See `estimator.py`."""
