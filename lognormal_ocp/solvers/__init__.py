"""Solves many linear systems of one pattern. Knows matrices, and no forms."""

from mpi4py import MPI as MPI  # must be loaded before DOLFINx and PETSc
