"""What a multilevel run reports at its end: the statistics of its quantities, and its levels.

`estimator.py` passes in its last telescoping sum. During the run, a field was known only by a short
*sketch* with nearly its norm. Here its corrections are summed in full, on the finest mesh. A
variance is E[(Q - c)^2] - (E[Q] - c)^2, with a typical value c. An *output* is a named part of Q,
and a *channel* is one number of it, or one entire field.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Array, Output, Value
from lognormal_ocp.multilevel.correction import Correction
from lognormal_ocp.multilevel.extrapolation import Corrections
from lognormal_ocp.multilevel.telescoping_sum import TelescopingSum
from lognormal_ocp.quadrature import tails
from lognormal_ocp.study import reporting
from lognormal_ocp.study.distribution import norm_of, warn_of_far_quantile
from lognormal_ocp.study.statistics import LevelReport, Statistics


def level_reports(total: TelescopingSum, started: Sequence[Correction]) -> list[LevelReport]:
    """Returns `result.levels`. The solves are those of all levels that were ever `started`.

    A level that was dropped counts for the level of its number, or else for the finest.
    """

    def by_name(by_channel: Array) -> dict[str, float]:
        """Returns one number for each output. For an array it is the entry of the largest size."""
        parts = {name: by_channel[channels] for name, channels in total.layout.channels.items()}
        return {name: float(part[np.abs(part).argmax()]) for name, part in parts.items()}

    finest = total.levels[-1].number
    return [
        {
            "cells": level.difference.cells,
            "solves": sum(other.solves for other in started if min(other.number, finest) == number),
            "method": level.rule.name,
            "seconds": level.evaluator.seconds,
            "means": by_name(total.limit.corrections.means[number]),
            "errors": by_name(total.limit.corrections.errors[number]),
            "spreads": by_name(total.stds[number]),
        }
        for number, level in enumerate(total.levels)
    ]


def final_statistics(total: TelescopingSum) -> dict[str, Statistics]:
    """Returns the statistics of each output by its name, with the three parts of its error."""
    layout, finest, by_name = total.layout, total.levels[-1], {}
    tail_and_error = total.variance_tail_and_error()
    # No probability is off by more than 1, so larger errors are scaled down. A field of
    # probabilities is left alone, as its error is a norm.
    factor = np.where(finest.is_event & finest.is_number, 1 / np.maximum(total.error, 1), 1)
    errors = total.quadrature_error, total.mesh_error, total.field_error
    parts = dict(zip(("quadrature", "mesh", "field"), errors, strict=True))
    for index, output in enumerate(finest.difference.outputs):
        statistics = _moments(total, index, *(layout.part(row, output) for row in tail_and_error))
        if output.quantiles:
            statistics = _with_quantiles(total, output, statistics)
        error_parts = {key: layout.part(factor * part, output) for key, part in parts.items()}
        error = layout.part(factor * total.error, output)
        by_name[output.name] = replace(statistics, error=error, error_parts=error_parts)
    return by_name


def _moments(total: TelescopingSum, index: int, tail: Value, variance_error: Value) -> Statistics:
    """Returns the moments of the output with this index.

    Its variance gains the `tail`, which is what all finer meshes would add. For an event with the
    probability p, the variance is p (1 - p) instead.
    """
    finest, layout = total.levels[-1].difference, total.layout
    output = finest.outputs[index]
    on_finest, error = _sum_on_finest(total.levels, index), layout.part(total.error, output)
    mean = on_finest if output.sketch else np.ravel(layout.part(total.limit.mean, output))
    if output.event:
        mean = np.clip(mean, 0, 1)
        variance, variance_error = mean * (1 - mean), error
    else:
        gap = on_finest - finest.centres[index]  # This is E[Q] - c.
        second_moment = _sum_on_finest(total.levels, index + len(layout.outputs))
        variance = np.maximum(second_moment - gap**2 + np.ravel(tail), 0)
        if output.sketch:  # The error that came from its sketch is that of the second moment alone.
            variance_error = variance_error + 2 * np.abs(gap).max() * error
    std_error = _std_error(output, variance, variance_error)
    return reporting.statistics_of(output, mean, variance, error, std_error)


def _std_error(output: Output, variance: Array, error: Value) -> Value:
    """Returns the error of the standard deviation, from the `error` of the variance."""
    std = np.sqrt(variance)
    if output.sketch:  # A field's error is a norm. It is taken to have the shape of the variance.
        size = norm_of(output, variance)
        shape = variance / size if size else 1 / norm_of(output, np.ones_like(variance))
        return norm_of(output, np.sqrt(variance + error * shape) - std)
    lowest = np.sqrt(np.maximum(variance - np.ravel(error), 0))
    return output.shaped(np.maximum(np.sqrt(variance + np.ravel(error)) - std, std - lowest))


def _sum_on_finest(levels: Sequence[Correction], index: int) -> Array:
    """Returns the sum of one moment's corrections without a tail, flat and on the finest mesh.

    `index` counts the first moments of all outputs, and then their second moments.
    """
    total = np.empty(0)
    for level in levels:
        layout = level.evaluator.traits.layout
        moment = layout.outputs[index]
        columns = layout.columns[moment.name]
        change = level.field_mean(columns) if moment.sketch else level.moments[0, columns]
        # `prolong` interpolates a field from the mesh before, and leaves numbers as they are.
        output = level.layout.outputs[index % len(level.layout.outputs)]
        total = change + (level.difference.prolong(output, total[None])[0] if level.number else 0)
    return total


def _with_quantiles(total: TelescopingSum, output: Output, statistics: Statistics) -> Statistics:
    """Adds the quantiles: those of level 0, plus each level's shift of them, plus their tail.

    This telescoping sum of quantiles is our own heuristic. Without randomness they are the mean.
    """
    base, probabilities = total.levels[0], np.array(output.quantiles)
    values = np.full(len(probabilities), statistics.mean)
    errors = np.full(len(probabilities), statistics.error)
    if base.samples:
        # Each level gives two rows: its samples on its own mesh, and on the mesh before.
        on_base, *on_finer = (level.sampled_values(output) for level in total.levels)
        warn_of_far_quantile(output, base.solves)
        rows = [tails.sample_quantiles(on_base[0], np.ones(base.solves), probabilities)]
        rows += [tails.quantile_shifts(fine, coarse, probabilities) for fine, coarse in on_finer]
        shifts, shift_errors = np.swapaxes(rows, 0, 1)
        channels = [total.layout.channels[output.name].start] * len(probabilities)
        # The quantiles borrow two things from the mean's corrections: the root mean squares of
        # Q_l - Q_(l-1), and the erratic part that comes from points between mesh nodes.
        sizes = total.first.sizes[:, channels]
        # An error that stretches the distribution moves a far quantile more than the mean.
        factor = np.maximum(reporting.standard_scores(statistics, shifts.sum(axis=0)), 1)
        part = total.first.interpolation[:, channels].as_errors(factor)
        is_signed = np.ones(len(probabilities), dtype=bool)  # All may be extrapolated.
        corrections = Corrections(shifts, shift_errors, sizes, is_signed, part)
        limit = total.extrapolate(corrections, sizes[0], channels=channels)
        values = limit.mean
        errors = limit.quadrature_error + limit.tail.error + factor * total.field_error[channels]
    return reporting.with_quantiles(statistics, output, values, errors)
