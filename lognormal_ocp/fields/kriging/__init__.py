"""Fields that are conditioned on measurements. Start with `simple_kriging.py`."""
