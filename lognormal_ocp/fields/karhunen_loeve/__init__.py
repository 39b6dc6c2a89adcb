"""Truncated Matern fields, by the Karhunen-Loeve expansion. Start with `truncated_matern.py`."""
