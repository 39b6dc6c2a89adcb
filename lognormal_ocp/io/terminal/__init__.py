"""Prints to the terminal, a notebook or a log.

`progress.py` decides what is shown during a run, and `media.py` draws it. `summary.py` prints the
table at the end of a run, and the description of a case for `lognormal-ocp check`.
"""
