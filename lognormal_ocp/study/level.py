"""One level of a study: a method's run on one integrand, and where each output stands."""

import time
from collections.abc import Callable

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import Array, Layout, Nodes, Output, Traits, Value
from lognormal_ocp.quadrature.method import Method, Run
from lognormal_ocp.study.result import Row, Statistics
from lognormal_ocp.study.spread import Spread


def next_batch(run: Run, room: int) -> Nodes | None:
    """What a run proposes, if that fits."""
    proposed, dim = run.propose(room), run.traits.dim
    nodes = sparse.csr_array((0, dim) if proposed is None else proposed, dtype=float)
    if nodes.shape[1:] != (dim,):
        raise InputError(f"method: a batch needs the shape (n, {dim}), not {nodes.shape}")
    if 0 < nodes.shape[0] <= room:
        return nodes
    if not len(run.values):
        raise InputError(f"max_solves: the first batch has {nodes.shape[0]} nodes, not 1 to {room}")
    return None


def first_node(method: Method, dim: int) -> Array:
    """Starts a method on no integrand, which also tells whether it can serve `dim` parameters."""
    nodes = next_batch(method.start(Traits(dim, Layout([Output("")]))), int(method.max_solves))
    assert nodes is not None
    return np.asarray(nodes[[0]].toarray()[0])


class Level:
    def __init__(self, spread: Spread, run: Run) -> None:
        self.spread, self.run, self._layout = spread, run, spread.traits.layout
        self.error = np.empty(0)
        """For each channel, as of the last `estimate`."""
        self.seconds = 0.0
        """Spent on solves, waiting included."""

    @property
    def solves(self) -> int:
        return len(self.run.values)

    def advance(self, room: int) -> bool:
        """Solves one batch; false if there is none."""
        if (nodes := next_batch(self.run, room)) is None:
            return False
        began = time.perf_counter()
        values = self.spread.summaries(nodes)
        self.seconds += time.perf_counter() - began
        expected = self.solves + len(values)
        self.run.accept(nodes, values)
        if self.solves != expected:
            raise InputError("method: its accept must call super().accept, which keeps the values")
        return True

    def estimate(self) -> Row:
        """Brings the error up to date; returns it with the means, for the history."""
        _check_weights(np.asarray(self.run.weights()), self.solves)
        layout, mean = self._layout, self.run.mean()
        self.error = _by_channel(np.ravel(self.run.error()), layout)
        row: Row = {}
        for output in layout.outputs:
            name = output.name
            if output.sketch:
                # Only the sketch of a field's mean is known yet, which gives its norm roughly.
                row[name] = float(f"{layout.norms(mean)[layout.channels[name]][0]:.2g}")
            else:
                row[name] = _shaped(mean[layout.columns[name]], output.shape)
            row[f"{name}_error"] = self._error_of(output)
        return row

    def statistics(self) -> dict[str, Statistics]:
        return {output.name: self._statistics_of(output) for output in self._layout.outputs}

    def _statistics_of(self, output: Output) -> Statistics:
        columns, shape = self._layout.columns[output.name], output.shape

        def reduce(function: Callable[[Array], Array]) -> Array:
            if output.sketch:
                return self.spread.reduce(columns, function)
            return function(self.run.values[:, columns])

        chaos = self.run.chaos(output, reduce)
        mean, variance = (chaos.mean, chaos.variance) if chaos else reduce(self.run.moments)
        variance, error = _sound(variance, mean, output.name), self._error_of(output)
        return Statistics(_shaped(mean, shape), error, _shaped(variance, shape), chaos)

    def _error_of(self, output: Output) -> Value:
        errors = self.error[self._layout.channels[output.name]]
        return _shaped(errors, () if output.sketch else output.shape)


def _check_weights(weights: Array, count: int) -> None:
    # Those of importance sampling sum to 1 only on average, so only gross slips are caught.
    if weights.shape != (count,) or not 0.1 < weights.sum() < 1.9:
        found = f"the shape {weights.shape} and the sum {np.sum(weights)}"
        raise InputError(f"method: it needs {count} weights that sum to 1, but they have {found}")


def _by_channel(error: Array, layout: Layout) -> Array:
    columns = layout.summary_width
    channels = len(layout.per_channel(np.zeros(columns)))
    if error.dtype.kind not in "fiu" or len(error) not in (columns, channels) or (error < 0).any():
        raise InputError(f"method: its error needs {columns} entries, none negative, not {error}")
    return error if len(error) == channels else layout.norms(error)


def _sound(variance: Value, mean: Value, name: str) -> Value:
    """Negative weights can make a mean of squares negative, beyond rounding."""
    if (negative := np.less(variance, -((1e-12 * mean) ** 2))).any():
        warn(f"the method's negative weights give {name} a negative variance; it is left as NaN")
    return np.where(negative, np.nan, np.maximum(variance, 0))


def _shaped(values: Value, shape: tuple[int, ...]) -> Value:
    return np.reshape(values, shape) if shape else float(np.reshape(values, ()))
