"""The single-level estimator: one run of a method on one integrand, and so on one mesh.

It estimates E[Q] by sum_i w_i Q(y_i), with the nodes y_i, the weights w_i and the error that the
method's `Run` gives. `Study.integrate` makes it, and `driver.py` advances it. It adds what methods
do not know of: the moments of fields, probabilities, quantiles, and the data for the diagnostics.

An *output* is a named part of the integrand's value. A node's *summary* has a column for each
number of the outputs, and a short sketch in place of each field. A *channel* is one such number, or
one entire sketch, and has an error of its own. A *chaos* is the polynomial expansion in y that a
sparse method builds. An output `via_chaos` has an event whose probability is sampled from that.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.integrand import MAX_NOISE_MULTIPLE, Array, Flags, Nodes, Output, Value
from lognormal_ocp.quadrature import tails
from lognormal_ocp.quadrature.chaos import Chaos, made_constant
from lognormal_ocp.quadrature.method import Run, Stopped
from lognormal_ocp.study import reporting, stepping
from lognormal_ocp.study.distribution import ChaosProbability, warn_of_far_quantile
from lognormal_ocp.study.evaluator import Evaluator
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Row, Statistics, has_chaos

MAX_TRACKED_SEEDS = 1000
"""This many distinct seeds show that a method varies the seed parameter, so no more are kept."""


class SingleLevelEstimator:
    """The driver's `Estimator` for one mesh. That protocol describes the methods it shares.

    `added_errors` come from another source than the quadrature, such as an uncertain control. They
    have two rows: the errors of the summary's means, and those of its standard deviations.
    """

    progress_note = ""

    def __init__(self, evaluator: Evaluator, run: Run, added_errors: Array | None) -> None:
        self._evaluator = evaluator
        self.evaluators = [evaluator]
        self.run = run
        self.layout = layout = evaluator.traits.layout
        self.outputs = outputs = layout.outputs
        self._quadrature_error = np.zeros(layout.channel_count)
        added = np.zeros((2, layout.summary_width)) if added_errors is None else added_errors
        self._added = layout.norms(added)
        """The added errors by channel, with row 0 for means and row 1 for standard deviations."""
        self._added_to_mean = self._added[0].copy()
        """The added error in the unit of what is reported, which may be a probability."""
        self._lowest, self._highest = np.array([np.inf]), np.array([-np.inf])
        """The extremes of each column so far. The first batch broadcasts them to its width."""
        is_certain = layout.flags([output.is_certain for output in outputs])
        self._may_be_constant = is_certain | (self.error > 0)
        """The channels that raise no warning if they are constant.

        They are known to be certain, as a given control is, or have an added error.
        """
        self._seeds: set[float] = set()
        self._events = {o.name: ChaosProbability(o, self._chaos) for o in outputs if o.via_chaos}
        """The probabilities that are found by sampling a polynomial chaos, by output."""
        self._samples: dict[str, list[Array]] = {o.name: [] for o in outputs if o.quantiles}
        """The values that quantiles need, by batch. A sampling method does not keep them."""

    @property
    def solves(self) -> int:
        return self.run.solves

    @property
    def growth(self) -> float:
        return self.run.growth

    @property
    def error(self) -> Array:
        """The error of each channel's mean, as of the last `estimate`."""
        return np.asarray(self._quadrature_error + self._added_to_mean)

    def may_be_rare_event(self) -> Flags:
        """Flags the channels that have not varied, although they are not known to be constant."""
        return np.asarray(self._is_constant() & ~self._may_be_constant)

    def lacks_seeds(self) -> bool:
        """Returns whether the seed parameter was zero or repeated at most nodes.

        It is the last parameter of an untruncated field, and draws all of its fine scales.
        """
        # Antithetic pairs share a seed, so half would be normal. A quarter is a heuristic.
        needed = min(self.solves / 4, MAX_TRACKED_SEEDS)
        return self.run.traits.has_seed and len(self._seeds) < needed

    def relative_errors(self, quadrature_only: bool = False) -> Array:
        """Returns each channel's relative error, which is infinite where it cannot be trusted."""
        reported = self._quadrature_error if quadrature_only else self.error
        # The method says which error a tolerance bounds, and what it is relative to.
        error, scale = map(np.array, self.run.target(reported))
        for name, probability in self._events.items():
            channel = self.layout.channels[name]
            error[channel] = np.where(error[channel] < np.inf, reported[channel], np.inf)
            scale[channel] = probability.scale()
        with np.errstate(all="ignore"):
            return np.where(error == 0, 0, error / scale)

    def confirm(self) -> bool:
        """Returns whether the errors rest on enough nodes for a claim of the tolerance."""
        return self.run.confirm(self.may_be_rare_event())

    def check_tolerance(self, tolerance: float) -> Stopped | None:
        if self.relative_errors(quadrature_only=True).max() <= tolerance:
            return "tolerance" if self.confirm() else None
        return "rule_exhausted" if self.run.exhausted() else None

    def check_store(self) -> None:
        self._evaluator.check_store()

    def with_details(self, result: Result) -> Result:
        weights, index_sets = np.asarray(self.run.weights()), self.run.index_sets()
        return replace(result, weights=weights, index_sets=index_sets, _nodes=self.run.nodes())

    def step(self, max_nodes: int) -> Stopped | None:
        has_advanced = stepping.step(self.run, self._evaluate, max_nodes, must_fit=not self.solves)
        return None if has_advanced else self.run.stopped

    def estimate(self) -> Row:
        _check_weights(np.asarray(self.run.weights()), self.solves)
        layout, mean = self.layout, self.run.mean()
        self._quadrature_error = stepping.by_channel(self.run.error(), layout).astype(float)
        is_field = layout.flags([bool(output.sketch) for output in self.outputs])
        means = np.where(is_field, layout.norms(mean), layout.per_channel(mean))
        chaos_errors = self._chaos_errors() if self._events else np.empty(0)
        for name, probability in self._events.items():
            channel = layout.channels[name].start
            sampled = probability.update(chaos_errors[channel])
            means[channel] = probability.norm(sampled.mean)
            self._quadrature_error[channel] = sampled.error
            # The sensitivity is the change of the probability for a unit change of the quantity.
            self._added_to_mean[channel] = sampled.sensitivity * self._added[:, channel].sum()
        return reporting.history_row(layout, means, self.error)

    def statistics(self) -> dict[str, Statistics]:
        moments = self.run.summary_moments()
        # These are the errors of the standard deviations.
        std_errors = stepping.by_channel(self.run.std_error(), self.layout) + self._added[1]
        return {o.name: self._statistics_of(o, moments, std_errors) for o in self.outputs}

    def _evaluate(self, nodes: Nodes) -> Array:
        """Solves a batch, and keeps what the diagnostics and the quantiles need of its values."""
        values = self._evaluator.summaries(nodes)
        self._lowest = np.minimum(self._lowest, values.min(axis=0))
        self._highest = np.maximum(self._highest, values.max(axis=0))
        if self.run.traits.has_seed and len(self._seeds) < MAX_TRACKED_SEEDS:
            # The seed parameter's sign only flips the fine scales, and 0 leaves them out.
            self._seeds |= set(np.abs(nodes[:, [-1]].data).tolist()) - {0}
        for name, samples in self._samples.items():
            samples.append(values[:, self.layout.columns[name].start].copy())
        return values

    def _is_constant(self) -> Flags:
        """Flags the channels that have had the same value at every node, but for rounding."""
        rounding = MAX_NOISE_MULTIPLE * self.run.traits.noise * self.layout.norms(self._highest)
        return self.layout.norms(self._highest - self._lowest) <= rounding

    def _statistics_of(self, output: Output, moments: Array, std_errors: Array) -> Statistics:
        """Returns an output's statistics. `moments` has the summary's means and variances."""
        layout, error = self.layout, self.layout.part(self.error, output)
        if output.via_chaos:
            return self._events[output.name].statistics(float(error))
        if chaos := self._chaos(output):
            mean, variance = chaos.mean, chaos.variance
        elif output.sketch:
            mean, variance = self._evaluator.reduce(layout.columns[output.name], self.run.moments)
        else:
            mean, variance = moments[:, layout.columns[output.name]]
        mean, variance = output.shaped(mean), output.shaped(variance)
        if np.any(is_constant := layout.part(self._is_constant().astype(float), output)):
            # A variance that is only rounding would otherwise get Sobol' indices.
            variance = np.where(is_constant, 0, variance)
            chaos = chaos and made_constant(chaos, np.asarray(is_constant) > 0)
        variance = _checked_variance(variance, mean, output.name)
        std_error = layout.part(std_errors, output)
        statistics = reporting.statistics_of(output, mean, variance, error, std_error)
        statistics = replace(statistics, _chaos=chaos)
        return self._with_quantiles(statistics, output) if output.quantiles else statistics

    def _with_quantiles(self, statistics: Statistics, output: Output) -> Statistics:
        """Adds the quantiles of the output's chaos if it has one, or else of its samples."""
        channel, probabilities = self.layout.channels[output.name].start, np.array(output.quantiles)
        if has_chaos(statistics):
            chaos_error = self._chaos_errors()[channel]
            values, errors = tails.chaos_quantiles(statistics.chaos, probabilities, chaos_error)
        elif (weights := np.asarray(self.run.weights())).min() < 0:
            key = f"quantities.{output.name}.quantiles"
            raise InputError(f"{key}: need positive weights, or a chaos")
        else:
            samples = np.concatenate(self._samples[output.name])
            warn_of_far_quantile(output, len(samples))
            values, errors = tails.sample_quantiles(samples, weights, probabilities)
        # An uncertain control shifts the quantity's distribution, and stretches it.
        shift, stretch = self._added[:, channel]
        errors = errors + shift + reporting.standard_scores(statistics, values) * stretch
        return reporting.with_quantiles(statistics, output, values, errors)

    def _chaos(self, output: Output) -> Chaos | None:
        """Returns an output's polynomial chaos expansion, if the method builds one."""
        reduce = partial(self._evaluator.reduce, self.layout.columns[output.name])
        return self.run.chaos(output, reduce)

    def _chaos_errors(self) -> Array:
        return stepping.by_channel(self.run.chaos_error(), self.layout)


def _check_weights(weights: Array, count: int) -> None:
    # The weights of importance sampling sum to 1 only on average, so only gross slips are caught.
    if weights.shape != (count,) or not 0.1 < weights.sum() < 1.9:
        actual = f"the shape {weights.shape} and the sum {np.sum(weights)}"
        raise InputError(f"method: it needs {count} weights that sum to 1, but they have {actual}")


def _checked_variance(variance: Value, mean: Value, name: str) -> Value:
    """Returns the variance, with NaN where negative weights make it negative beyond rounding."""
    # A standard deviation below 1e-12 of the mean is taken as rounding.
    if (is_negative := np.less(variance, -((1e-12 * mean) ** 2))).any():
        warn(f"the method's negative weights give {name} a negative variance; it is left as NaN")
    return np.where(is_negative, np.nan, np.maximum(variance, 0))
