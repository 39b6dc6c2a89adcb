"""How quantities of interest are read off a batch of solutions."""
