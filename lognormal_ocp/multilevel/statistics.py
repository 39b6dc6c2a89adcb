"""What a multilevel run reports: its statistics, its levels and the rows of its history."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lognormal_ocp.integrand import Array, Output, Value
from lognormal_ocp.multilevel.correction import Correction
from lognormal_ocp.multilevel.extrapolation import Corrections
from lognormal_ocp.multilevel.telescoping_sum import TelescopingSum
from lognormal_ocp.quadrature import tails
from lognormal_ocp.study import reporting
from lognormal_ocp.study.distribution import norm_of, warn_of_thin_tail
from lognormal_ocp.study.statistics import LevelReport, Statistics


def level_reports(now: TelescopingSum, solves: Sequence[int]) -> list[LevelReport]:
    def by_name(by_channel: Array) -> dict[str, float]:
        """An array is told by its largest entry."""
        parts = {name: by_channel[mine] for name, mine in now.layout.channels.items()}
        return {name: float(each[np.abs(each).argmax()]) for name, each in parts.items()}

    return [
        {
            "cells": each.difference.cells,
            "solves": count,
            "method": each.leader.name,
            "seconds": each.evaluator.seconds,
            "means": by_name(now.series.found.means[each.level]),
            "errors": by_name(now.series.found.errors[each.level]),
            "spreads": by_name(now.spreads[each.level]),
        }
        for each, count in zip(now.levels, solves, strict=True)
    ]


def statistics(now: TelescopingSum) -> dict[str, Statistics]:
    layout, found, of_variance = now.layout, {}, now.variance_errors()
    # No probability is off by more than 1.
    share = np.where(now.is_event & now.first.is_signed, 1 / np.maximum(now.error, 1), 1)
    parts = {"quadrature": now.quadrature, "mesh": now.mesh, "field": now.field}
    for number, output in enumerate(now.levels[-1].difference.outputs):
        beyond, doubt = (layout.part(each, output) for each in of_variance)
        each = _moments(now, number, beyond, doubt)
        if output.quantiles:
            each = _with_quantiles(now, number, each)
        error_parts = {key: layout.part(share * part, output) for key, part in parts.items()}
        error = layout.part(share * now.error, output)
        found[output.name] = replace(each, error=error, error_parts=error_parts)
    return found


def _moments(now: TelescopingSum, number: int, beyond: Value, doubt: Value) -> Statistics:
    """`beyond` is what finer meshes would add to the variance, and `doubt` its error."""
    finest = now.levels[-1].difference
    output, layout = finest.outputs[number], now.layout
    on_finest, error = _summed(now.levels, number), layout.part(now.error, output)
    gap = on_finest - finest.centres[number]
    mean = on_finest if output.sketch else np.ravel(layout.part(now.series.mean, output))
    if output.event:
        mean = np.clip(mean, 0, 1)
        variance, doubt = mean * (1 - mean), error
    else:
        square = _summed(now.levels, number + len(layout.outputs))
        variance = np.maximum(square - gap**2 + np.ravel(beyond), 0)
        if output.sketch:  # its sketch knows only the squares
            doubt = doubt + 2 * np.abs(gap).max() * error
    return reporting.statistics_of(
        output, mean, variance, error, _std_error(output, variance, doubt)
    )


def _std_error(output: Output, variance: Array, doubt: Value) -> Value:
    if output.sketch:  # the doubt is a norm, and is shared out as the variance is
        size = norm_of(output, variance)
        shape = variance / size if size else 1 / norm_of(output, np.ones_like(variance))
        return norm_of(output, np.sqrt(variance + doubt * shape) - np.sqrt(variance))
    least = np.sqrt(np.maximum(variance - np.ravel(doubt), 0))
    most, std = np.sqrt(variance + np.ravel(doubt)), np.sqrt(variance)
    return output.shaped(np.maximum(most - std, std - least))


def _summed(levels: Sequence[Correction], feature: int) -> Array:
    """The mean of one of the differences' outputs on the finest mesh, as a flat array."""
    total = np.empty(0)
    for level in levels:
        layout, difference = level.evaluator.traits.layout, level.difference
        own = layout.outputs[feature]
        columns = layout.columns[own.name]
        change = level.field_mean(columns) if own.sketch else level.moments[0, columns]
        output = difference.outputs[feature % len(difference.outputs)]
        total = change + (difference.lift(output, total[None])[0] if level.level else 0)
    return total


def _with_quantiles(now: TelescopingSum, number: int, found: Statistics) -> Statistics:
    """Those of level 0, and how far each finer mesh shifts them."""
    outputs, base = now.layout.outputs, now.levels[0]
    output, wanted = outputs[number], np.array(outputs[number].quantiles)
    values, errors = np.full(len(wanted), found.mean), np.full(len(wanted), found.error)
    if base.samples:
        first, *finer = (each.values(output) for each in now.levels)
        warn_of_thin_tail(output, base.solves)
        rows = [tails.sample_quantiles(first[0], np.ones(base.solves), wanted)]
        rows += [tails.quantile_shifts(new, old, wanted) for new, old in finer]
        channel = [now.layout.channels[output.name].start] * len(wanted)
        sizes, (shifts, doubts) = now.first.sizes[:, channel], np.swapaxes(rows, 0, 1)
        reach = np.maximum(reporting.standard_scores(found, shifts.sum(axis=0)), 1)
        part = now.first.interpolation[:, channel].as_errors(reach)
        corrections = Corrections(shifts, doubts, sizes, wanted > 0, part)
        series = now.limit(corrections, sizes[0], channels=channel)
        values = series.mean
        errors = series.quadrature + series.tail.error + reach * now.field[channel]
    return reporting.with_quantiles(found, output, values, errors)
