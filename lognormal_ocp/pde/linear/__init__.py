"""The fast `Model` for equations that are linear in the state. Start with `model.py`."""
