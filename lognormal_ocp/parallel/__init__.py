"""Deals batches across MPI ranks and keeps solved nodes on disk."""
