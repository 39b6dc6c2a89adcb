"""One control for all realisations of the field. Start with `search.py`."""
