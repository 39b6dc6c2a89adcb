"""Estimates the error of a sparse grid. All of it is our own heuristic, and none is in the paper.

`prediction.py` predicts what each unsolved multi-index would contribute, and `profits.py` ranks the
indices by that. `error_estimates.py` sums the predictions to error estimates, and corrects these by
the residuals at nodes off the grid, from `validation.py`.
"""
