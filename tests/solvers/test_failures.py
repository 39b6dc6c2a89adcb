"""A lack of memory or of disk space gives a clear message, whichever library meets it."""

import errno
import resource

import pytest
from petsc4py import PETSc

import lognormal_ocp as lo
from lognormal_ocp.solvers import choice, failures
from lognormal_ocp.solvers.krylov import gmres

FIELD = lo.ModeField([0.5])
ADVICE = 'ran out of memory; solver = "iterative"'


@pytest.mark.parametrize(("solver", "prefix"), [("auto", ""), ("direct", "lognormal_ocp_")])
def test_mumps_without_memory_gives_the_advice(monkeypatch, request, solver, prefix):
    monkeypatch.setattr(gmres, "SOLVE_TOLERANCE", -1.0)  # This makes multigrid fail.
    monkeypatch.setattr(choice, "MAX_LANE_FACTOR_BYTES", 0)
    options = PETSc.Options(prefix)
    options["mat_mumps_icntl_23"] = 1  # This limits MUMPS to one megabyte.
    request.addfinalizer(lambda: options.delValue("mat_mumps_icntl_23"))
    problem = lo.Problem(lo.Domain.unit("square", 64), FIELD, beta=1e-4, target=1, solver=solver)
    with pytest.raises(MemoryError, match=ADVICE):
        problem.solve([1.0])


@pytest.mark.parametrize(
    "error",
    [
        PETSc.Error(55),
        RuntimeError("MUMPS error in solve: INFOG(1)=-13, INFO(2)=7"),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
    ],
)
def test_each_librarys_error_for_a_lack_of_memory_gives_the_advice(error):
    with pytest.raises(MemoryError, match=ADVICE), failures.advice_on_memory():
        raise error


def test_a_singular_matrix_is_no_lack_of_memory():
    with pytest.raises(RuntimeError), failures.advice_on_memory():
        raise RuntimeError("MUMPS error in numerical factorization: INFOG(1)=-10")


def test_cvar_without_disk_space_for_its_adjoints_says_how_much_it_needs():
    problem = lo.Problem(lo.Domain.unit("interval", 512), FIELD, beta=1, target=1)
    quantities, method = {"J": lo.Quantity("cost")}, lo.MonteCarlo(max_solves=512)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, before[1]))
    try:
        with pytest.raises(OSError, match=r"2\.1 MB .* set TMPDIR") as caught:
            lo.optimise(problem, quantities, method, risk="cvar", level=0.9)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert caught.value.errno == errno.EFBIG
