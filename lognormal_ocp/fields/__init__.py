"""Gaussian fields kappa(x, y) = mean(x) + sum_j y_j mode_j(x)."""
