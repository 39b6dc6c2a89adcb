"""`integrate`: the expectation of any Python function of standard normal parameters.

It offers the quadrature methods, stores and ranks without a PDE, and does not load DOLFINx.
"""

from collections.abc import Callable
from functools import partial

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

MAX_ENTRIES_PER_CALL = 2**20
"""The most entries in the argument or the value of a vectorized call with several nodes."""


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
    """Returns the mean and the variance of f(y), for standard normal y.

    Args:
        f: A function that takes y of shape (dim,), and returns a float or an array.
        dim: The number of parameters.
        method: `SparseQuadrature`, `MonteCarlo`, `QuasiMonteCarlo`, or a `Method` of your own.
        vectorized: Whether f takes a batch of shape (n, dim), and returns a row for each node.
        store: A folder in which values are kept, for later calls with the same f.
        progress: True shows the progress. A function is called with each new row of the history.
        comm: The ranks that share the work. All of them call this, and get the same result.

    Example:
        >>> import numpy as np, lognormal_ocp as lo
        >>> method = lo.SparseQuadrature(tolerance=1e-9)
        >>> result = lo.integrate(lambda y: np.exp(y[:, 0]), 3, method, vectorized=True)
        >>> print(f"{result.mean:.8f} {np.exp(0.5):.8f}")
        1.64872127 1.64872127
    """
    check_launcher()
    dim = as_count("dim", dim, most=integrand.MAX_DIMENSIONS)
    with open_study(method, store, progress, comm, MPI.COMM_SELF) as study:
        first_node = first_batch(method, dim)[[0]].toarray()[0]
        result, estimator = study.run(FunctionIntegrand(f, vectorized, first_node, comm))
    warn_at_the_end(estimator, result.stopped, method.tolerance)
    return result


class FunctionIntegrand:
    """The `Integrand` of a user's function f, whose one output is named "f".

    The shape of f is only known from a value. So f is called at once at the method's `first` node,
    whose value is needed anyway, and is kept.
    """

    def __init__(
        self, f: Callable[[Array], ArrayLike], vectorized: bool, first: Array, comm: MPI.Intracomm
    ) -> None:
        self._f = f
        self._vectorized = vectorized
        self._comm = comm
        self._first_node = first
        self._first_value = value = on_root(comm, lambda: self._value_at(first))
        # A plain function gains nothing from larger blocks, and a failure then loses no values.
        block = max(1, MAX_ENTRIES_PER_CALL // max(len(first), value.size)) if vectorized else 1
        self.traits = Traits(len(first), Layout([Output("f", value.shape)]), block=block)

    def __call__(self, nodes: Nodes, /) -> Array:
        points, shape = nodes.toarray(), self._first_value.shape
        values = np.full((len(points), *shape), self._first_value, dtype=float)
        # The first node's value is known, so f is called only for the other rows.
        rows = np.flatnonzero((points != self._first_node).any(axis=1)).tolist()
        if not self._vectorized:
            for row in rows:
                values[row] = call_at(nodes, [row], "f", partial(self._f, points[row]), shape)
        elif rows:
            call = partial(self._f, points[rows])
            values[rows] = call_at(nodes, rows, "f", call, (len(rows), *shape))
        return values.reshape(len(points), -1)

    def fingerprint(self) -> Fingerprint:
        """Returns what a store recognises f by: its code, what it can reach, and one value."""
        # This is a fixed y without symmetries. Stored fingerprints have it halved.
        y = integrand.generic_node(self.traits.dim).toarray()[0] / 2
        call = partial(self._value_at, y)
        hashes, value = on_root(self._comm, lambda: stable_dependency_hashes([self._f], call))
        text = f"{len(y)} {value.shape} {describe_code(self._f)}"
        numbers = np.nan_to_num(value).ravel()
        return Fingerprint(text, numbers, np.abs(numbers), dependency_hashes=hashes)

    def _value_at(self, y: Array) -> Array:
        """Returns f at one node, with advice if f and `vectorized` do not seem to fit."""
        argument = np.array([y] if self._vectorized else y)
        try:
            value = call_at(sparse.csr_array([y]), [0], "f", partial(self._f, argument), None)
        except IndexError as error:
            error.add_note(f"y has the shape {argument.shape}, as vectorized={self._vectorized}")
            raise
        if self._vectorized and value.shape[:1] != (1,):
            raise InputError(
                f"vectorized: f must return a row for each node, but gave the shape {value.shape} "
                f"for y of shape {argument.shape}; parameter j is y[:, j]"
            )
        return np.asarray(value[0]) if self._vectorized else value
