"""LU factors: a new one for each sample, or one that is reused as a preconditioner."""
