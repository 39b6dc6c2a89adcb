"""From a mesh file or a built-in shape to a DOLFINx mesh with named groups."""

from mpi4py import MPI as MPI  # must be loaded before DOLFINx and PETSc
