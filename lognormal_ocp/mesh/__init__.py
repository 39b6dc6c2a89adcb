"""The computational domain: a DOLFINx mesh with named groups, from a file or a built-in shape.

Start with `domain.py`. `groups.py` looks up the parts of a mesh that a user names, `sites.py`
evaluates the user's data on it, and `probe.py` finds the cells that contain given points. The
folder `reading` makes one checked mesh of a file's contents, and `refine.py` refines it.
"""

from mpi4py import MPI as MPI  # MPI must be loaded before DOLFINx and PETSc.
