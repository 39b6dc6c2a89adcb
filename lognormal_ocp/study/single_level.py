"""One level of a study: a method's run on one integrand, and where each output stands."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import (
    ROUNDING,
    Array,
    Flags,
    Layout,
    Nodes,
    Output,
    Traits,
    Value,
    ratio,
)
from lognormal_ocp.quadrature.chaos import Chaos, flattened
from lognormal_ocp.quadrature.method import Method, Run, Stopped
from lognormal_ocp.study.distribution import ChaosProbability, quantiles
from lognormal_ocp.study.evaluator import ParallelEvaluator
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Row, Statistics
from lognormal_ocp.wells.response_cache import DerivedEvaluator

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


class SingleLevelEstimator:
    aside = ""

    def __init__(
        self, evaluator: ParallelEvaluator | DerivedEvaluator, run: Run, added: Array | None
    ) -> None:
        """Errors from another source can be `added`: a row for the columns' means, one for stds."""
        self.evaluator, self.run, self._layout = evaluator, run, evaluator.traits.layout
        self._own_error = np.zeros(self._layout.channel_count)
        self._added = (
            np.zeros((2, len(self._own_error))) if added is None else self._layout.norms(added)
        )
        self._added_to_mean = self._added[0].copy()
        """In the unit of what is reported, which may be a probability."""
        self._lowest, self._highest = np.array([[np.inf], [-np.inf]])
        self._explained = self.error > 0
        for each in self._layout.outputs:
            self._explained[self._layout.channels[each.name]] |= each.is_certain
        self.seconds = 0.0
        """Spent on solves, waiting included."""
        self._seeds: set[float] = set()
        outputs = self._layout.outputs
        self._odds = {
            o.name: ChaosProbability(o, partial(self._chaos, o)) for o in outputs if o.via_chaos
        }
        self._kept: dict[str, list[Array]] = {o.name: [] for o in outputs if o.quantiles}
        """Sampling forgets its values, which quantiles need."""

    @property
    def solves(self) -> int:
        return self.run.solves

    @property
    def growth(self) -> float:
        return self.run.growth

    @property
    def outputs(self) -> tuple[Output, ...]:
        return self._layout.outputs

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
        return np.asarray(self._own_error + self._added_to_mean)

    def relative_errors(self, own: bool = False) -> Array:
        """For each channel, what a tolerance bounds; infinite where it cannot be trusted.

        The level's `own` leave out what was added.
        """
        plain = self._own_error if own else self.error
        error, scale = map(np.array, self.run.target(plain))
        for name, odds in self._odds.items():
            mine = self._layout.channels[name]
            error[mine], scale[mine] = (
                np.where(error[mine] < np.inf, plain[mine], np.inf),
                odds.scale,
            )
        with np.errstate(all="ignore"):
            return np.where(error == 0, 0, error / scale)

    def confirm(self) -> bool:
        return self.run.confirm(self.suspect)

    def verdict(self, tolerance: float) -> Stopped | None:
        if self.relative_errors(own=True).max() <= tolerance:
            return "tolerance" if self.confirm() else None
        return "rule_exhausted" if self.run.exhausted() else None

    def settle(self) -> None:
        self.evaluator.settle()

    def count_reused(self) -> int:
        return self.evaluator.count_reused()

    def completed(self, result: Result) -> Result:
        weights, index_sets = np.asarray(self.run.weights()), self.run.index_sets()
        return replace(result, weights=weights, index_sets=index_sets, _nodes=self.run.nodes())

    def step(self, room: int) -> Stopped | None:
        """Solves one batch, if there is one."""
        if (nodes := next_batch(self.run, room)) is None:
            return self.run.stopped
        began = time.perf_counter()
        values = self.evaluator.summaries(nodes)
        self.seconds += time.perf_counter() - began
        self._lowest = np.minimum(self._lowest, values.min(axis=0))
        self._highest = np.maximum(self._highest, values.max(axis=0))
        if self.run.traits.has_seed and len(self._seeds) < ENOUGH_SEEDS:
            self._seeds |= set(np.abs(nodes[:, [-1]].data).tolist()) - {0}
        for name, kept in self._kept.items():
            kept.append(values[:, self._layout.columns[name].start].copy())
        expected = self.solves + len(values)
        self.run.accept(nodes, values)
        if self.solves != expected:
            raise InputError("method: its accept must call super().accept, which keeps the values")
        return None

    def estimate(self) -> Row:
        """Brings the error up to date; returns it with the means, for the history."""
        _check_weights(np.asarray(self.run.weights()), self.solves)
        layout, mean = self._layout, self.run.mean()
        self._own_error = _by_channel(np.ravel(self.run.error()), layout).astype(float)
        self._update_odds()
        row: Row = {}
        for output in layout.outputs:
            name = output.name
            if name in self._odds:
                row[name] = self._odds[name].size
            elif output.sketch:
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
            if output.via_chaos:
                each = self._of_odds(output)
            else:
                each = self._of_moments(output, moments, constant, std_error)
            event = str(output.event) if output.event else None
            found[output.name] = replace(each, of_control=output.of_control, event=event)
        return found

    def _of_moments(
        self, output: Output, of_summary: Array, constant: Flags, std_error: Array
    ) -> Statistics:
        columns = self._layout.columns[output.name]
        if chaos := self._chaos(output):
            mean, variance = chaos.mean, chaos.variance
        elif output.sketch:
            mean, variance = self.evaluator.reduce(columns, self.run.moments)
        else:
            mean, variance = of_summary[:, columns]
        mean, variance = _shaped(mean, output.shape), _shaped(variance, output.shape)
        if np.any(idle := self._part(constant.astype(float), output)):
            # What rounding has left would get Sobol' indices.
            variance = np.where(idle, 0, variance)
            chaos = chaos and flattened(chaos, np.asarray(idle) > 0)
        if output.event:  # rounding may have left [0, 1]
            mean = _shaped(np.clip(mean, 0, 1), output.shape)
        variance = _shaped(_sound(variance, mean, output.name), output.shape)
        errors = self._part(self.error, output), self._part(std_error, output)
        found = Statistics(mean, errors[0], variance, chaos, errors[1])
        return self._with_quantiles(found, output, chaos) if output.quantiles else found

    def _of_odds(self, output: Output) -> Statistics:
        mean = _shaped(self._odds[output.name].found.mean, output.shape)
        variance, error = mean * (1 - mean), self._part(self.error, output)
        std_error = self._odds[output.name].std_error(float(error))
        return Statistics(mean, error, variance, std_error=std_error)

    def _with_quantiles(self, found: Statistics, output: Output, chaos: Chaos | None) -> Statistics:
        channel = self._layout.channels[output.name].start
        doubt = self._chaos_errors()[channel] if chaos else 0.0
        values, errors = quantiles(
            output, self.run, np.concatenate(self._kept[output.name]), chaos, doubt
        )
        # An uncertain control shifts the quantity, and stretches it.
        reach = ratio(np.abs(values - found.mean), np.asarray(found.std))
        errors = errors + self._added[0, channel] + reach * self._added[1, channel]
        by_level = (
            dict(zip(output.quantiles, each.tolist(), strict=True)) for each in (values, errors)
        )
        return replace(found, quantiles=next(by_level), quantile_errors=next(by_level))

    def _update_odds(self) -> None:
        doubts = self._chaos_errors() if self._odds else np.empty(0)
        for name, odds in self._odds.items():
            channel = self._layout.channels[name].start
            odds.update(doubts[channel])
            self._own_error[channel] = odds.found.error
            self._added_to_mean[channel] = odds.found.sensitivity * self._added[:, channel].sum()

    def _chaos(self, output: Output) -> Chaos | None:
        return self.run.chaos(
            output, partial(self.evaluator.reduce, self._layout.columns[output.name])
        )

    def _chaos_errors(self) -> Array:
        return _by_channel(np.ravel(self.run.chaos_error()), self._layout)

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
