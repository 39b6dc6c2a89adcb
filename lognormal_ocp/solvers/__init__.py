"""Solves many sparse linear systems with one pattern, one for each sample of the coefficient.

This folder knows matrices, and no variational forms. `system.py` defines what it is given,
`choice.py` chooses a solver, and `batches.py` runs it. The speed comes from solving several samples
side by side, each in one *lane* of the processor's SIMD vectors (`lanes.py`, `kernels/`). Small
systems get LU factors (`direct/`), and large ones GMRES (`krylov/`) with `multigrid/`.
`quadratic.py` stands apart, and solves small quadratic programmes.
"""

from mpi4py import MPI as MPI  # MPI has to be loaded before DOLFINx and PETSc.
