"""LU factors: a new one for each sample, or one that is reused as a preconditioner.

`batched_lu.py` factors each sample's system with the kernels that `elimination.py` drives.
`reused.py` and `mumps.py` factor the system of one sample, and precondition GMRES for the others.
"""
