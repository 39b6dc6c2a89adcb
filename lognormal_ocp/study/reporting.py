"""Builds what a run reports of each output, in the same way for one mesh and for many levels.

An estimator computes the numbers. These functions give them their shape and their labels. An
*output* is a named part of an integrand's value, and a *channel* is one number of it, or one whole
field. A field's *sketch* is a few numbers with nearly its norm, which stand for it during a run.
"""

from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Array, Layout, Output, Value, ratio
from lognormal_ocp.study.statistics import Row, Statistics


def history_row(layout: Layout, means: Array, errors: Array) -> Row:
    """Returns the columns NAME and NAME_error of each output, from arrays by channel."""
    row: Row = {}
    for output in layout.outputs:
        mean = layout.part(means, output)
        # During a run, a field's mean is known only by its sketch, which gives two digits of its
        # norm. A field of probabilities that is sampled from a chaos is known in full.
        row[output.name] = float(f"{mean:.2g}") if output.sketch and not output.via_chaos else mean
        row[f"{output.name}_error"] = layout.part(errors, output)
    return row


def statistics_of(
    output: Output, mean: Value, variance: Value, error: Value, std_error: Value
) -> Statistics:
    """Returns an output's statistics, without a chaos. `mean` and `variance` may be flat arrays."""
    if output.event:  # Rounding, or a noisy correction, may take a probability out of [0, 1].
        mean = np.clip(mean, 0, 1)
    mean, variance = output.shaped(mean), output.shaped(variance)
    event = str(output.event) if output.event else None
    return Statistics(mean, error, variance, None, std_error, output.of_control, event)


def with_quantiles(
    statistics: Statistics, output: Output, values: Array, errors: Array
) -> Statistics:
    """Adds the values and the errors of the quantiles that the `output` asks for."""
    quantiles = dict(zip(output.quantiles, values.tolist(), strict=True))
    quantile_errors = dict(zip(output.quantiles, errors.tolist(), strict=True))
    return replace(statistics, quantiles=quantiles, quantile_errors=quantile_errors)


def standard_scores(statistics: Statistics, values: Array) -> Array:
    """Returns how many standard deviations each value lies from the mean.

    An error of the standard deviation moves a quantile by this many times as much.
    """
    return ratio(np.abs(values - statistics.mean), np.asarray(statistics.std))
