"""Ends the life of PETSc objects in good order."""

import weakref

from mpi4py import MPI

from petsc4py import PETSc


class Handles:
    """Owns PETSc objects. They are destroyed by `close`, which all their ranks call together.

    Objects of one rank may also go with their owner. Others must not, as ranks collect garbage at
    different times; PETSc parks them instead until `garbage_cleanup`, which is collective.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        PETSc.garbage_cleanup(comm)
        self._objects: list[PETSc.Object] = []
        if comm.size == 1:
            weakref.finalize(self, _destroy, self._objects).atexit = False

    def __call__[T](self, handle: T) -> T:
        self._objects.append(handle)
        return handle

    def close(self) -> None:
        _destroy(self._objects)


def _destroy(objects: list[PETSc.Object]) -> None:
    while objects:
        objects.pop().destroy()
