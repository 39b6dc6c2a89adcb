"""The readers of mesh files. None of them loads DOLFINx. Start with `choice.py`."""
