"""Solved nodes on disk."""
