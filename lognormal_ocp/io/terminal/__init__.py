"""Prints to the terminal, a notebook or a log.

`progress.py` shows the progress during a run. `summary.py` prints the table at the end of a run,
and the description of a case for `lognormal-ocp check`.
"""
