"""What the machine gives a run: compilers, caches and memory; and calls of user functions."""
