"""Forms, data and quantities: the integrand of one mesh."""

from mpi4py import MPI as MPI  # must be loaded before DOLFINx and PETSc
