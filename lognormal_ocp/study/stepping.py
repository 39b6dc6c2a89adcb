"""One step of a method's run: it proposes a batch, which is solved, and it accepts the values.

The estimator on one mesh and the rules on each level of a multilevel run all advance by `step`. A
method may be the user's own, so what it gives is checked here.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Layout, Nodes, Output, Traits
from lognormal_ocp.quadrature.method import Method, Run


def step(run: Run, solve: Callable[[Nodes], Array], max_nodes: int, must_fit: bool = False) -> bool:
    """Solves the run's next batch if it has from 1 to `max_nodes`, and returns whether it did.

    `solve` returns a row of values for each node. If the batch `must_fit`, because the caller has
    no result without it, one of another size raises an error.
    """
    nodes = _proposal(run, max_nodes, must_fit)
    if not 0 < nodes.shape[0] <= max_nodes:
        return False
    expected = run.solves + nodes.shape[0]
    run.accept(nodes, solve(nodes))
    if run.solves != expected:
        raise InputError("method: its accept must call super().accept, which keeps the values")
    return True


def first_batch(method: Method, dim: int, has_seed: bool = False) -> Nodes:
    """Returns a method's first batch without solving it, and so checks that it can start.

    `has_seed` says that the last of the `dim` parameters draws an untruncated field's fine scales.
    """
    run = method.start(Traits(dim, Layout([Output("")]), has_seed=has_seed))
    return _proposal(run, int(method.max_solves), must_fit=True)


def by_channel(error: Array, layout: Layout) -> Array:
    """Returns a run's error for each channel, which is one number or one field's entire sketch.

    A run may give its error for each column of its values instead.
    """
    error, columns, channels = np.ravel(error), layout.summary_width, layout.channel_count
    # The kinds "f", "i" and "u" are floats and integers.
    if error.dtype.kind not in "fiu" or len(error) not in (columns, channels) or (error < 0).any():
        raise InputError(f"method: its error needs {columns} entries, none negative, not {error}")
    return error if len(error) == channels else layout.norms(error)


def _proposal(run: Run, max_nodes: int, must_fit: bool) -> Nodes:
    """Returns the run's next batch as a sparse matrix, which has no rows if the run has ended."""
    proposed, dim = run.propose(max_nodes), run.traits.dim
    nodes = sparse.csr_array((0, dim) if proposed is None else proposed, dtype=float)
    if nodes.shape[1:] != (dim,):
        raise InputError(f"method: a batch needs the shape (n, {dim}), not {nodes.shape}")
    if must_fit and not 0 < (count := nodes.shape[0]) <= max_nodes:
        raise InputError(f"max_solves: the first batch has {count} nodes, not 1 to {max_nodes}")
    return nodes
