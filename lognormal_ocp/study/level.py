"""One level of a study: a method's run on one integrand, and where each output stands."""

import time
from functools import partial

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import ROUNDING, Array, Flags, Layout, Nodes, Output, Traits, Value
from lognormal_ocp.quadrature.chaos import Chaos, flattened
from lognormal_ocp.quadrature.method import Method, Run
from lognormal_ocp.study.result import Row
from lognormal_ocp.study.spread import Spread
from lognormal_ocp.study.statistics import Statistics

ENOUGH_SEEDS = 1000


def next_batch(run: Run, room: int) -> Nodes | None:
    """What a run proposes, if that fits."""
    proposed, dim = run.propose(room), run.traits.dim
    nodes = sparse.csr_array((0, dim) if proposed is None else proposed, dtype=float)
    if nodes.shape[1:] != (dim,):
        raise InputError(f"method: a batch needs the shape (n, {dim}), not {nodes.shape}")
    if 0 < nodes.shape[0] <= room:
        return nodes
    if not run.solves:
        raise InputError(f"max_solves: the first batch has {nodes.shape[0]} nodes, not 1 to {room}")
    return None


def first_batch(method: Method, dim: int, has_seed: bool = False) -> Nodes:
    """Starts a method on no integrand, which also tells whether it can serve `dim` parameters."""
    traits = Traits(dim, Layout([Output("")]), has_seed=has_seed)
    nodes = next_batch(method.start(traits), int(method.max_solves))
    assert nodes is not None
    return nodes


def first_node(method: Method, dim: int, has_seed: bool = False) -> Array:
    return np.asarray(first_batch(method, dim, has_seed)[[0]].toarray()[0])


class Level:
    def __init__(self, spread: Spread, run: Run, added: Array | None) -> None:
        """Errors from another source can be `added`: a row for the columns' means, one for stds."""
        self.spread, self.run, self._layout = spread, run, spread.traits.layout
        self._own_error = np.zeros(self._layout.channel_count)
        self._added = np.zeros((2, 1)) if added is None else self._layout.norms(added)
        self._lowest, self._highest = np.array([[np.inf], [-np.inf]])
        self._explained = self.error > 0
        for each in self._layout.outputs:
            self._explained[self._layout.channels[each.name]] |= each.is_certain
        self.seconds = 0.0
        """Spent on solves, waiting included."""
        self._seeds: set[float] = set()

    @property
    def solves(self) -> int:
        return self.run.solves

    @property
    def constant(self) -> Flags:
        """For each channel, whether it has been the same at every node, but for rounding."""
        norms, noise = self._layout.norms, self.run.traits.noise
        return norms(self._highest - self._lowest) <= ROUNDING * noise * norms(self._highest)

    @property
    def suspect(self) -> Flags:
        """The constant channels that are not known to be so: they may be rare events."""
        return np.asarray(self.constant & ~self._explained)

    @property
    def lacks_seeds(self) -> bool:
        """Whether most nodes had no remainder of a whole field, or one that others had too."""
        return self.run.traits.has_seed and len(self._seeds) < min(self.solves / 4, ENOUGH_SEEDS)

    @property
    def error(self) -> Array:
        """For each channel, as of the last `estimate`."""
        return np.asarray(self._own_error + self._added[0])

    def relative_errors(self, own: bool = False) -> Array:
        """For each channel, what a tolerance bounds; infinite where it cannot be trusted.

        The level's `own` leave out what was added.
        """
        error, scale = self.run.target(self._own_error if own else self.error)
        with np.errstate(all="ignore"):
            return np.where(error == 0, 0, error / scale)

    def confirm(self) -> bool:
        return self.run.confirm(self.suspect)

    def advance(self, room: int) -> bool:
        """Solves one batch; false if there is none."""
        if (nodes := next_batch(self.run, room)) is None:
            return False
        began = time.perf_counter()
        values = self.spread.summaries(nodes)
        self.seconds += time.perf_counter() - began
        self._lowest = np.minimum(self._lowest, values.min(axis=0))
        self._highest = np.maximum(self._highest, values.max(axis=0))
        if self.run.traits.has_seed and len(self._seeds) < ENOUGH_SEEDS:
            self._seeds |= set(np.abs(nodes[:, [-1]].data).tolist()) - {0}
        expected = self.solves + len(values)
        self.run.accept(nodes, values)
        if self.solves != expected:
            raise InputError("method: its accept must call super().accept, which keeps the values")
        return True

    def estimate(self) -> Row:
        """Brings the error up to date; returns it with the means, for the history."""
        _check_weights(np.asarray(self.run.weights()), self.solves)
        layout, mean = self._layout, self.run.mean()
        self._own_error = _by_channel(np.ravel(self.run.error()), layout)
        row: Row = {}
        for output in layout.outputs:
            name = output.name
            if output.sketch:
                # Only the sketch of a field's mean is known yet, which gives its norm roughly.
                row[name] = float(f"{layout.norms(mean)[layout.channels[name]][0]:.2g}")
            else:
                row[name] = _shaped(mean[layout.columns[name]].copy(), output.shape)
            row[f"{name}_error"] = self._part(self.error, output)
        return row

    def statistics(self) -> dict[str, Statistics]:
        layout, moments, constant = self._layout, self.run.summary_moments(), self.constant
        std_error, found = _by_channel(np.ravel(self.run.std_error()), layout) + self._added[1], {}
        for output in layout.outputs:
            mean, variance, chaos = self._moments_of(output, moments)
            if np.any(idle := self._part(constant.astype(float), output)):
                # What rounding has left would get Sobol' indices.
                variance = np.where(idle, 0, variance)
                chaos = chaos and flattened(chaos, np.asarray(idle) > 0)
            variance = _shaped(_sound(variance, mean, output.name), output.shape)
            errors = self._part(self.error, output), self._part(std_error, output)
            found[output.name] = Statistics(
                mean, errors[0], variance, chaos, errors[1], output.of_control
            )
        return found

    def _moments_of(self, output: Output, of_summary: Array) -> tuple[Value, Value, Chaos | None]:
        columns = self._layout.columns[output.name]
        reduce = partial(self.spread.reduce, columns)
        if chaos := self.run.chaos(output, reduce):
            mean, variance = chaos.mean, chaos.variance
        else:
            mean, variance = reduce(self.run.moments) if output.sketch else of_summary[:, columns]
        return _shaped(mean, output.shape), _shaped(variance, output.shape), chaos

    def _part(self, by_channel: Array, output: Output) -> Value:
        mine = by_channel[self._layout.channels[output.name]]
        return _shaped(mine, () if output.sketch else output.shape)


def _check_weights(weights: Array, count: int) -> None:
    # Those of importance sampling sum to 1 only on average, so only gross slips are caught.
    if weights.shape != (count,) or not 0.1 < weights.sum() < 1.9:
        found = f"the shape {weights.shape} and the sum {np.sum(weights)}"
        raise InputError(f"method: it needs {count} weights that sum to 1, but they have {found}")


def _by_channel(error: Array, layout: Layout) -> Array:
    columns, channels = layout.summary_width, layout.channel_count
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
