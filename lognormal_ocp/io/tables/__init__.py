"""Reads tables of wells, limits and measurements. Start with `spreadsheets.py`."""
