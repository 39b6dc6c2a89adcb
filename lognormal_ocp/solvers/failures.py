"""Detects failed factorisations, and gives one message however a solver runs out of memory.

PETSc, MUMPS and SuperLU each report a lack of memory in their own way. Both the fast solvers and
the direct solver of `pde/linear/direct.py` use these checks.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from lognormal_ocp.errors import NumericalError

PETSC_NO_MEMORY = 55
"""The error code PETSC_ERR_MEM."""
MUMPS_NO_MEMORY = {-5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20}
"""The values of MUMPS' status INFOG(1) for a failed allocation or too small a work space."""


@contextmanager
def advice_on_memory() -> Iterator[None]:
    """Turns any lack of memory within it into a MemoryError that names the remedies."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not _is_lack_of_memory(error):
            raise
        raise MemoryError(
            'the solver ran out of memory; solver = "iterative" needs the least. Else start '
            "fewer ranks on each machine, or raise ranks_per_solve"
        ) from error


def check_memory(lu: PETSc.PC) -> None:
    """Raises MemoryError if the factorisation ran out of memory. PETSc itself only notes that."""
    if (status := _mumps_status(lu)) in MUMPS_NO_MEMORY:
        raise MemoryError(f"MUMPS gives INFOG(1)={status}")


def check_factor(lu: PETSc.PC) -> None:
    """Raises MemoryError or NumericalError if the factorisation has failed."""
    check_memory(lu)
    if (status := _mumps_status(lu)) < 0:
        raise NumericalError(f"the LU factorisation failed: MUMPS gives INFOG(1)={status}")


def _mumps_status(lu: PETSc.PC) -> int:
    """Returns INFOG(1), which is the same on all ranks, or 0 for a solver other than MUMPS."""
    return int(lu.getFactorMatrix().getMumpsInfog(1)) if lu.getFactorSolverType() == "mumps" else 0


def _is_lack_of_memory(error: Exception) -> bool:
    """Returns whether the error is how Python, PETSc, MUMPS or SuperLU reports a lack of memory."""
    if isinstance(error, MemoryError) or getattr(error, "ierr", None) == PETSC_NO_MEMORY:
        return True
    if status := re.search(r"INFOG\(1\)=(-\d+)", str(error)):
        return int(status[1]) in MUMPS_NO_MEMORY
    return "malloc fails" in str(error).lower()  # These are SuperLU's words.
