"""The corrections of quantities that jump in y: events, and thresholds in a user's function.

Between two fine meshes such a quantity changes at few quadrature nodes, and perhaps at none that
was solved. Its sampled correction then looks exact, and is not. `telescoping_sum.py` calls this
module to give it an honest error. For an event, such as Q > 3, the corrections of the *smooth
value* Q help; a level integrates them in place of a second moment.

Replacing the jump by a smooth function is the idea of Giles, Nagapetyan and Ritter, "Multilevel
Monte Carlo approximation of distribution functions and densities" (2015). The error bounds are our
own heuristics. A *channel* is one number among the quantities, or one whole field.
"""

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np

from lognormal_ocp.integrand import Array, Event, Flags, Output, ratio
from lognormal_ocp.multilevel.correction import SAMPLING_RULE, Correction
from lognormal_ocp.multilevel.extrapolation import Corrections, InterpolationPart
from lognormal_ocp.quadrature import tails

MAX_MISSED_JUMPS = 3
"""The rule of three: n samples miss an event of probability 3 / n one time in twenty."""
MAX_KERNEL_SAMPLES = 8192
"""A kernel takes only this many samples. With more, counting the crossings does about as well."""
MIN_VARYING_STD = 1e-8
"""A smooth value whose standard deviation is below this share of its size is taken as constant."""


def with_jumps(levels: list[Correction], first: Corrections, smooth: Corrections) -> Corrections:
    """Returns the `first` moment's corrections, with errors for the jumps that samples may miss."""
    base, layout, is_event = levels[0], levels[0].layout, levels[0].is_event
    if base.rule.name != SAMPLING_RULE:
        return first
    heights = np.where(is_event, 1.0, _jump_heights(base)) * first.is_signed
    missed = MAX_MISSED_JUMPS * heights / np.c_[[level.rule.solves for level in levels]]

    # The share of y at which an event changes is about the change of its smooth value, measured
    # in that value's standard deviations. This limits what can have been missed.
    variance = base.moments[1, layout.summary_width : 2 * layout.summary_width]
    std = np.sqrt(layout.per_channel(variance))
    varies = std > MIN_VARYING_STD * smooth.sizes[0]
    changes = np.where(is_event & varies, ratio(smooth.sizes, std), np.inf)
    changes[0] = np.inf
    missed = np.minimum(missed, np.abs(first.means) + changes) * (varies | ~is_event)
    # A jump that no level has met is sought on level 0 alone, where samples are cheapest.
    missed[1:] *= first.sizes[1:].any(axis=0) | (first.errors[0] > 0)
    errors = np.maximum(first.errors, missed)
    sizes = np.where(changes < np.inf, changes, first.sizes)
    part = _event_part(base, first, smooth)
    corrections = Corrections(first.means.copy(), errors, sizes, first.is_signed, part)
    _try_kernel(levels, corrections, varies)
    return corrections


def undecided_shares(levels: list[Correction], smooth: Corrections, mesh_error: Array) -> Array:
    """Returns, for each event, the share of y that the smooth value's `mesh_error` could flip.

    It is zero where the corrections show that share. They do unless the mesh error is large against
    the standard deviation, as in a problem without randomness.
    """
    base, shares = levels[0], np.zeros_like(mesh_error)
    for output, event, channel in _scalar_events(base):
        values, *changes = smooth.means[:, channel]
        if base.samples:
            values = base.sampled_values(output, MAX_KERNEL_SAMPLES)[0]
        values = values + sum(changes)
        if not base.samples or mesh_error[channel] > tails.bandwidth(values, event):
            shares[channel] = np.mean(np.abs(values - event.level) < mesh_error[channel])
    return shares


def _scalar_events(base: Correction) -> Iterator[tuple[Output, Event, int]]:
    """Yields each scalar quantity that has an event, with that event and its channel."""
    for output in base.layout.outputs:
        if output.event and not output.shape:
            yield output, output.event, base.layout.channels[output.name].start


def _event_part(base: Correction, first: Corrections, smooth: Corrections) -> InterpolationPart:
    """Returns the `first` moment's interpolation part. An event's comes from its smooth value.

    A shift of that value moves the probability by the shift times the density at the threshold.
    """
    densities = np.zeros(base.layout.channel_count)
    for output, event, channel in _scalar_events(base):
        values = base.sampled_values(output, MAX_KERNEL_SAMPLES)[0]
        if width := tails.bandwidth(values, event):
            densities[channel] = np.mean(np.abs(values - event.level) < width) / (2 * width)
    derived = astuple(smooth.interpolation.as_errors(densities))
    return InterpolationPart(*np.where(base.is_event, derived, astuple(first.interpolation)))


def _try_kernel(levels: list[Correction], counted: Corrections, varies: Flags) -> None:
    """Replaces each `counted` correction of an event by a kernel's, if that is more accurate."""
    for output, event, channel in _scalar_events(levels[0]):
        values = levels[0].sampled_values(output, MAX_KERNEL_SAMPLES)[0]
        if varies[channel] and (width := tails.bandwidth(values, event)):
            for level in levels[1:]:
                fine, coarse = level.sampled_values(output, MAX_KERNEL_SAMPLES)
                shift, error, samples_near = tails.probability_shift(fine, coarse, event, width)
                entry = level.number, channel
                error += counted.sizes[entry] / (1 + samples_near)
                if error < counted.errors[entry]:
                    counted.means[entry], counted.errors[entry] = shift, error


def _jump_heights(base: Correction) -> Array:
    """Returns the range of each channel whose samples mostly tie, as under a user's threshold."""
    layout = base.layout
    values = np.sort(layout.per_channel(base.samples[0][:, : layout.summary_width]), axis=0)
    has_ties = np.count_nonzero(np.diff(values, axis=0), axis=0) < len(values) / 4
    return np.asarray(np.ptp(values, axis=0) * has_ties)
