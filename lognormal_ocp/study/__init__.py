"""Runs a method on an integrand, and reports the result.

Start with `study.py`. It hands an estimator (`single_level.py`) to the one loop (`driver.py`). The
estimator gets its values from an evaluator (`evaluator.py`), and the loop returns a `Result`.
"""
