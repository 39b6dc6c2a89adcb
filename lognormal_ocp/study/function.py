"""`integrate`: the expectation of any Python function of standard normal parameters."""

import hashlib
import os
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, NumericalError, as_count
from lognormal_ocp.integrand import (
    MOST_DIMENSIONS,
    Array,
    Layout,
    Nodes,
    Output,
    describe_node,
    generic_node,
)
from lognormal_ocp.parallel.dealer import Dealer
from lognormal_ocp.parallel.world import check_launcher, one_thread, together
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.store.shelves import Fingerprint, open_store
from lognormal_ocp.study.driver import Progress, check_method, run, warn_if_short
from lognormal_ocp.study.result import Result


def integrate(
    f: Callable[[Array], Any],
    dim: int,
    method: Method,
    *,
    store: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """The mean and variance of f(y), a float or an array, for y standard normal of shape (dim,).

    All ranks of `comm` call this, share the evaluations and get the same result. With `store`, a
    folder, values are kept on disk and later calls with the same f reuse them.
    """
    check_launcher()
    check_method(method)
    integrand = FunctionIntegrand(f, as_count("dim", dim, most=MOST_DIMENSIONS), method, comm)
    with (
        one_thread(),
        open_store(store, comm) as opened,
        Dealer.open(comm, MPI.COMM_SELF) as dealer,
    ):
        shelf = opened.shelf(integrand.fingerprint(comm)) if opened else None
        result, _ = run(integrand, method, dealer, shelf, progress)
    warn_if_short(result, method)
    return result


class FunctionIntegrand:
    sizes: Array | None = None
    noise = 2e-16
    block = 1  # a function gains nothing from company, and a failure then loses nothing

    def __init__(
        self, f: Callable[[Array], Any], dim: int, method: Method, comm: MPI.Intracomm
    ) -> None:
        self._f, self.dim = f, dim
        # Only a value tells the shape. That of the method's first node is needed anyway.
        self._first = method._first_node(dim)
        self._first_value = self._on_root(self._first, comm)
        self.layout = Layout([Output("f", self._first_value.shape)])

    def __call__(self, nodes: Nodes, /) -> Array:
        rows = np.empty((nodes.shape[0], self.layout.head))
        for row, y in enumerate(nodes.toarray()):
            value = self._first_value if np.array_equal(y, self._first) else self._evaluate(y)
            if value.shape != self._first_value.shape:
                raise InputError(
                    f"f returned the shape {self._first_value.shape} at first, but {value.shape} "
                    f"at the node {describe_node(nodes, row)}"
                )
            rows[row] = value.ravel()
        return rows

    def fingerprint(self, comm: MPI.Intracomm) -> Fingerprint:
        value = self._on_root(generic_node(self.dim).toarray()[0] / 2, comm)
        text = f"{self.dim} {value.shape} {_describe(self._f)}"
        numbers = np.nan_to_num(value.ravel())
        return Fingerprint(text, numbers, np.abs(numbers))

    def _on_root(self, y: Array, comm: MPI.Intracomm) -> Array:
        with together(comm):
            value = self._evaluate(y.copy()) if comm.rank == 0 else None
        return np.asarray(comm.bcast(value))

    def _evaluate(self, y: Array) -> Array:
        def node() -> str:
            return describe_node(sparse.csr_array(y[None]), 0)

        try:
            value = np.array(self._f(y))
        except ArithmeticError as error:
            raise NumericalError(
                f"{type(error).__name__}: {error}, at the node {node()}"
            ) from error
        except Exception as error:
            error.add_note(f"raised at the node {node()}")
            raise
        if value.dtype.kind not in "fiub" or not value.size:
            raise InputError(f"f must return real numbers, but gave {value!r} at the node {node()}")
        return value.astype(float)


def _describe(f: Callable[..., Any]) -> str:
    """A function's instructions, and the numbers and arrays that it names."""
    code = getattr(f, "__code__", None)
    if code is None:
        return type(f).__qualname__
    named = [f.__globals__.get(name) for name in code.co_names]
    named += [cell.cell_contents for cell in f.__closure__ or ()]
    digest = hashlib.sha256(code.co_code + " ".join(code.co_names).encode())
    for value in [*code.co_consts, *(f.__defaults__ or ()), *named]:
        if isinstance(value, int | float | np.number | np.ndarray):
            digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()
