"""What users call: `Problem`, `Quantity`, `expectation`, `optimise` and `integrate`.

Each has a module of its name. The other modules are the steps that those three functions share:
they open a study, turn quantities into observables, give a problem for each mesh level, and
complete the result.
"""
