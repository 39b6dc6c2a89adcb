"""The PDE on one mesh, from the user's description to the integrand that quadrature sees.

A `Description` (description.py) states a problem, and a `Discretisation` (discretisation.py) puts
its data on a finite element space. A `Model` (model.py) adds the equation and solves it. A
`QuantityIntegrand` (integrand.py) reads the quantities of interest off the solutions.

The equations of Chen and Ghattas (arXiv:1903.05547), which we call "the paper", are in forms.py.
"""

from mpi4py import MPI as MPI  # mpi4py must be loaded before DOLFINx and PETSc.
