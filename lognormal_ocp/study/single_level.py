"""One level of a study: a method's run on one integrand, and where each output stands."""

from dataclasses import replace
from functools import partial

import numpy as np

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import (
    ROUNDING,
    Array,
    Flags,
    Nodes,
    Output,
    Value,
)
from lognormal_ocp.quadrature.chaos import Chaos, flattened
from lognormal_ocp.quadrature.method import Run, Stopped
from lognormal_ocp.study import reporting, stepping
from lognormal_ocp.study.distribution import ChaosProbability, quantiles
from lognormal_ocp.study.evaluator import Evaluator
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Row, Statistics

ENOUGH_SEEDS = 1000


class SingleLevelEstimator:
    aside = ""

    def __init__(self, evaluator: Evaluator, run: Run, added: Array | None) -> None:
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
    def seconds(self) -> float:
        return self.evaluator.seconds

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
        if stepping.step(self.run, self._evaluate, room):
            return None
        if not self.solves:
            raise stepping.no_first_batch(room)
        return self.run.stopped

    def estimate(self) -> Row:
        """Brings the error up to date; returns it with the means, for the history."""
        _check_weights(np.asarray(self.run.weights()), self.solves)
        layout, mean = self._layout, self.run.mean()
        self._own_error = stepping.by_channel(self.run.error(), layout).astype(float)
        self._update_odds()
        is_field = layout.flags([bool(output.sketch) for output in layout.outputs])
        means = np.where(is_field, layout.norms(mean), layout.per_channel(mean))
        for name, odds in self._odds.items():
            means[layout.channels[name]] = odds.size
        return reporting.history_row(layout, means, self.error)

    def statistics(self) -> dict[str, Statistics]:
        moments = self.run.summary_moments()
        std_errors = stepping.by_channel(self.run.std_error(), self._layout) + self._added[1]
        return {
            output.name: self._of_odds(output)
            if output.via_chaos
            else self._of_moments(output, moments, std_errors)
            for output in self.outputs
        }

    def _evaluate(self, nodes: Nodes) -> Array:
        """Solves a batch, and keeps what the diagnostics and the quantiles need of its values."""
        values = self.evaluator.summaries(nodes)
        self._lowest = np.minimum(self._lowest, values.min(axis=0))
        self._highest = np.maximum(self._highest, values.max(axis=0))
        if self.run.traits.has_seed and len(self._seeds) < ENOUGH_SEEDS:
            self._seeds |= set(np.abs(nodes[:, [-1]].data).tolist()) - {0}
        for name, kept in self._kept.items():
            kept.append(values[:, self._layout.columns[name].start].copy())
        return values

    def _of_moments(self, output: Output, of_summary: Array, std_errors: Array) -> Statistics:
        layout, columns = self._layout, self._layout.columns[output.name]
        if chaos := self._chaos(output):
            mean, variance = chaos.mean, chaos.variance
        elif output.sketch:
            mean, variance = self.evaluator.reduce(columns, self.run.moments)
        else:
            mean, variance = of_summary[:, columns]
        mean, variance = output.shaped(mean), output.shaped(variance)
        if np.any(idle := layout.part(self.constant.astype(float), output)):
            # What rounding has left would get Sobol' indices.
            variance = np.where(idle, 0, variance)
            chaos = chaos and flattened(chaos, np.asarray(idle) > 0)
        variance = _sound(variance, mean, output.name)
        error, std_error = layout.part(self.error, output), layout.part(std_errors, output)
        found = reporting.statistics_of(output, mean, variance, error, std_error, chaos)
        return self._with_quantiles(found, output, chaos) if output.quantiles else found

    def _of_odds(self, output: Output) -> Statistics:
        odds, error = self._odds[output.name], self._layout.part(self.error, output)
        p = odds.found.mean
        return reporting.statistics_of(output, p, p * (1 - p), error, odds.std_error(float(error)))

    def _with_quantiles(self, found: Statistics, output: Output, chaos: Chaos | None) -> Statistics:
        channel = self._layout.channels[output.name].start
        doubt = self._chaos_errors()[channel] if chaos else 0.0
        kept = np.concatenate(self._kept[output.name])
        values, errors = quantiles(output, self.run, kept, chaos, doubt)
        # An uncertain control shifts the quantity, and stretches it.
        shift, stretch = self._added[:, channel]
        errors = errors + shift + reporting.standard_scores(found, values) * stretch
        return reporting.with_quantiles(found, output, values, errors)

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
        return stepping.by_channel(self.run.chaos_error(), self._layout)


def _check_weights(weights: Array, count: int) -> None:
    # Those of importance sampling sum to 1 only on average, so only gross slips are caught.
    if weights.shape != (count,) or not 0.1 < weights.sum() < 1.9:
        found = f"the shape {weights.shape} and the sum {np.sum(weights)}"
        raise InputError(f"method: it needs {count} weights that sum to 1, but they have {found}")


def _sound(variance: Value, mean: Value, name: str) -> Value:
    """Negative weights can make a mean of squares negative, beyond rounding."""
    if (negative := np.less(variance, -((1e-12 * mean) ** 2))).any():
        warn(f"the method's negative weights give {name} a negative variance; it is left as NaN")
    return np.where(negative, np.nan, np.maximum(variance, 0))
