"""The fast `Model` for equations that are linear in the state. Start with `model.py`.

It solves by `optimality.py`, with the matrices of `stiffness.py`, or as a check by `direct.py`.
Both take their right side from `load.py`. The flow through a group comes from `flux.py` and
`stiff_leakage.py`.
"""
