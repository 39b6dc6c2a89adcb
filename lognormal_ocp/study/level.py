"""One level of a study: a method's run on one integrand, and where each output stands."""

import time
from collections.abc import Callable

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError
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
        self.run.accept(nodes, values)
        return True

    def estimate(self) -> Row:
        """Brings the error up to date; returns it with the means, for the history."""
        layout, mean, error = self._layout, self.run.mean(), np.ravel(self.run.error())
        if len(error) not in (len(mean), len(layout.per_channel(mean))):
            raise InputError(f"method: its error needs {len(mean)} entries, not {len(error)}")
        by_column = layout.field_width and len(error) == len(mean)
        self.error = layout.norms(error) if by_column else error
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
        error = self._error_of(output)
        return Statistics(_shaped(mean, shape), error, _shaped(variance, shape), chaos)

    def _error_of(self, output: Output) -> Value:
        errors = self.error[self._layout.channels[output.name]]
        return _shaped(errors, () if output.sketch else output.shape)


def _shaped(values: Value, shape: tuple[int, ...]) -> Value:
    return np.reshape(values, shape) if shape else float(np.reshape(values, ()))
