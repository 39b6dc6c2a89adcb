"""`integrate`: the expectation of any Python function of standard normal parameters."""

import hashlib
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp import integrand
from lognormal_ocp.errors import InputError, NumericalError, as_count
from lognormal_ocp.integrand import Array, Fingerprint, Layout, Nodes, Output, Traits, describe_node
from lognormal_ocp.parallel.world import check_launcher, on_root
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.study.driver import Folder, Progress, open_study, warn_if_short
from lognormal_ocp.study.level import first_node
from lognormal_ocp.study.result import Result


def integrate(
    f: Callable[[Array], ArrayLike],
    dim: int,
    method: Method,
    *,
    store: Folder | None = None,
    progress: Progress | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """The mean and variance of f(y), a float or an array, for y standard normal of shape (dim,).

    All ranks of `comm` call this, share the evaluations and get the same result. With `store`, a
    folder, values are kept on disk and later calls with the same f reuse them.
    """
    check_launcher()
    dim = as_count("dim", dim, most=integrand.MOST_DIMENSIONS)
    with open_study(method, store, progress, comm, MPI.COMM_SELF) as study:
        result, _ = study.run(Function(f, first_node(method, dim), comm))
    warn_if_short(result, method)
    return result


class Function:
    """Its block is one node: a function gains nothing from company, and a failure loses nothing."""

    def __init__(self, f: Callable[[Array], ArrayLike], first: Array, comm: MPI.Intracomm) -> None:
        self._f, self._first, self._comm = f, first, comm
        # Only a value tells the shape. That of the method's first node is needed anyway.
        self._first_value = on_root(comm, lambda: self._evaluate(first.copy()))
        self.traits = Traits(len(first), Layout([Output("f", self._first_value.shape)]))

    def __call__(self, nodes: Nodes, /) -> Array:
        rows = np.empty((nodes.shape[0], self._first_value.size))
        for row, y in enumerate(nodes.toarray()):
            value = self._first_value if np.array_equal(y, self._first) else self._evaluate(y)
            if value.shape != self._first_value.shape:
                raise InputError(
                    f"f returned the shape {self._first_value.shape} at first, but {value.shape} "
                    f"at the node {describe_node(nodes, row)}"
                )
            rows[row] = value.ravel()
        return rows

    def fingerprint(self) -> Fingerprint:
        y = integrand.generic_node(self.traits.dim).toarray()[0] / 2
        value = on_root(self._comm, lambda: self._evaluate(y))
        numbers = np.nan_to_num(value.ravel())
        return Fingerprint(f"{len(y)} {value.shape} {_describe(self._f)}", numbers, np.abs(numbers))

    def _evaluate(self, y: Array) -> Array:
        def node() -> str:
            return describe_node(sparse.csr_array(y[None]))

        try:
            value = np.array(self._f(y))
        except ArithmeticError as error:
            cause = f"{type(error).__name__}: {error}"
            raise NumericalError(f"{cause}, at the node {node()}") from error
        except Exception as error:
            error.add_note(f"raised at the node {node()}")
            raise
        if value.dtype.kind not in "fiub" or not value.size:
            raise InputError(f"f must return real numbers, but gave {value!r} at the node {node()}")
        return value.astype(float)


def _describe(f: Callable[[Array], object]) -> str:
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
