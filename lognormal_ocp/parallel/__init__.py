"""Deals batches across MPI ranks, and lets the ranks fail and stop together."""
