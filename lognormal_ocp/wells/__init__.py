"""Wells whose rates are the control, and limits on the state that the rates must keep.

Start with `model.py` and `responses.py`: the state is affine in the rates, so one pass over the
samples serves all rates. `search.py` finds the best shared rates, and `chance.py` keeps the limits.
"""
