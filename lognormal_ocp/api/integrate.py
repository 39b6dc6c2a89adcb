"""`integrate`: the expectation of any Python function of standard normal parameters."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lognormal_ocp import integrand
from lognormal_ocp.api.open_study import Folder, Progress, open_study
from lognormal_ocp.errors import InputError, as_count
from lognormal_ocp.integrand import Array, Fingerprint, Layout, Nodes, Output, Traits
from lognormal_ocp.parallel.world import check_launcher, on_root
from lognormal_ocp.quadrature.method import Method
from lognormal_ocp.runtime.callbacks import call_at, describe_code
from lognormal_ocp.runtime.dependency_hashes import stable_dependency_hashes
from lognormal_ocp.study.diagnostics import warn_at_the_end
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.stepping import first_batch

VECTOR_ENTRIES = 2**20
"""Bounds the nodes times the parameters, or the outputs, of one vectorized call."""


def integrate(
    f: Callable[[Array], ArrayLike],
    dim: int,
    method: Method,
    *,
    vectorized: bool = False,
    store: Folder | None = None,
    progress: Progress | bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """The mean and the variance of f(y), for standard normal y.

    Args:
        f: Takes y of shape (dim,), and returns a float or an array.
        dim: The number of parameters.
        method: `SparseQuadrature`, `MonteCarlo`, `QuasiMonteCarlo`, or a `Method` of your own.
        vectorized: Whether f takes a batch of shape (n, dim), and returns a row for each node.
        store: A folder in which values are kept, for later calls with the same f.
        progress: True shows it. A function is called with each new row of the history.
        comm: The ranks that share the work. All of them call this, and get the same result.

    Example:
        >>> import numpy as np, lognormal_ocp as lo
        >>> method = lo.SparseQuadrature(tolerance=1e-9)
        >>> result = lo.integrate(lambda y: np.exp(y[:, 0]), 3, method, vectorized=True)
        >>> print(f"{result.mean:.8f} {np.exp(0.5):.8f}")
        1.64872127 1.64872127
    """
    check_launcher()
    dim = as_count("dim", dim, most=integrand.MOST_DIMENSIONS)
    with open_study(method, store, progress, comm, MPI.COMM_SELF) as study:
        first = first_batch(method, dim)[[0]].toarray()[0]
        result, level = study.run(FunctionIntegrand(f, vectorized, first, comm))
    warn_at_the_end(level, result.stopped, method.tolerance)
    return result


class FunctionIntegrand:
    def __init__(
        self, f: Callable[[Array], ArrayLike], vectorized: bool, first: Array, comm: MPI.Intracomm
    ) -> None:
        self._f, self._vectorized, self._first, self._comm = f, vectorized, first, comm
        # Only a value tells the shape. That of the method's first node is needed anyway.
        self._first_value = value = on_root(comm, lambda: self._alone(first))
        # A plain function gains nothing from company, and a failure then loses nothing.
        block = max(1, VECTOR_ENTRIES // max(len(first), value.size)) if vectorized else 1
        self.traits = Traits(len(first), Layout([Output("f", value.shape)]), block=block)

    def __call__(self, nodes: Nodes, /) -> Array:
        points, shape = nodes.toarray(), self._first_value.shape
        values = np.empty((len(points), *shape))
        is_first = (points == self._first).all(axis=1)
        values[is_first], rows = self._first_value, np.flatnonzero(~is_first).tolist()
        if not self._vectorized:
            for row in rows:
                values[row] = call_at(nodes, [row], "f", self._f, points[row], shape)
        elif rows:
            values[rows] = call_at(nodes, rows, "f", self._f, points[rows], (len(rows), *shape))
        return values.reshape(len(points), -1)

    def fingerprint(self) -> Fingerprint:
        y = integrand.generic_node(self.traits.dim).toarray()[0] / 2
        dependency_hashes, value = on_root(
            self._comm, lambda: stable_dependency_hashes([self._f], lambda: self._alone(y))
        )
        text, numbers = f"{len(y)} {value.shape} {describe_code(self._f)}", np.nan_to_num(value)
        return Fingerprint(
            text, numbers.ravel(), np.abs(numbers.ravel()), dependency_hashes=dependency_hashes
        )

    def _alone(self, y: Array) -> Array:
        argument = np.array([y] if self._vectorized else y)
        try:
            value = call_at(sparse.csr_array([y]), [0], "f", self._f, argument, None)
        except IndexError as error:
            error.add_note(f"y has the shape {argument.shape}, as vectorized={self._vectorized}")
            raise
        if self._vectorized and value.shape[:1] != (1,):
            raise InputError(
                f"vectorized: f must return a row for each node, but gave the shape {value.shape} "
                f"for y of shape {argument.shape}; parameter j is y[:, j]"
            )
        return np.asarray(value[0]) if self._vectorized else value
