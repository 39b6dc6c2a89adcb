"""Meshes, random fields, forms, solvers and quantities: the only room with DOLFINx and PETSc."""

from mpi4py import MPI as MPI  # must be loaded before DOLFINx and PETSc
