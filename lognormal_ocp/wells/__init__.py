"""Wells whose rates are the control, and limits on the state. Start with `responses.py`."""
