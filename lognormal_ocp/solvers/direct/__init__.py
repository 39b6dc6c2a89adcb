"""LU factors: a new one for each sample, or one that is reused as a preconditioner.

`batched_lu.py` factors each sample's system with the kernels that `elimination.py` drives.
`reused.py` factors one sample's system, by those kernels or MUMPS, as a preconditioner for others.
"""
