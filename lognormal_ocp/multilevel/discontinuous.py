"""The corrections of quantities that jump in y: events, and thresholds in a user's function.

Between two fine meshes such a quantity changes at few quadrature nodes, and perhaps at none that
was solved. Its sampled correction then looks exact, and is not. `telescoping_sum.py` calls this
module to give it an honest error. For an event, such as Q > 3, the corrections of the *smooth
value* Q help; a level integrates them in place of a second moment.

Replacing the jump by a smooth function is the idea of Giles, Nagapetyan and Ritter, "Multilevel
Monte Carlo approximation of distribution functions and densities" (2015). The error bounds are our
own heuristics.

A *channel* is one number among the quantities, or one entire field. `first` holds the corrections
of the quantities, which for an event are those of its indicator. `smooth` holds those of the smooth
values, and only the events' channels of it are used. Both are `Corrections`, with:

- `means`, `errors` and `sizes`, of shape (levels, channels): the mean of Q_l - Q_(l-1), that mean's
  quadrature error, and the root mean square of Q_l - Q_(l-1). Row 0 is for Q_0 itself.
- `is_signed`, which flags the channels that are numbers and not fields.
- `interpolation`, the part of each correction that comes from reading the state at a point between
  mesh nodes. It follows no order, and so is not extrapolated.

An event's `level` is its threshold, and has nothing to do with the `levels` of meshes.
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
    """Returns the `first` moment's corrections, amended for the jumps that samples may miss.

    The errors grow to what may have been missed. An event also takes its sizes and its
    interpolation part from its smooth value. For a scalar event, a kernel estimate replaces a mean
    and its error where it is more accurate. Nothing changes unless level 0 is sampled.
    """
    base, layout, is_event = levels[0], levels[0].layout, levels[0].is_event
    if base.rule.name != SAMPLING_RULE:
        return first
    # The n samples of a level may miss a jump on 3 / n of all y. Fields get the height 0.
    heights = np.where(is_event, 1.0, _jump_heights(base)) * first.is_signed
    missed = MAX_MISSED_JUMPS * heights / np.c_[[level.rule.solves for level in levels]]

    # Row 1 of the moments has the variances, and the smooth values follow the columns of Q.
    variance = base.moments[1, layout.summary_width : 2 * layout.summary_width]
    std = np.sqrt(layout.per_channel(variance))
    varies = std > MIN_VARYING_STD * smooth.sizes[0]
    # The share of y at which an event flips between two meshes is about the change of its smooth
    # value, measured in that value's standard deviations. This limits what can have been missed.
    # Infinity marks where there is no such limit, as on level 0, which is no difference.
    flipped = np.where(is_event & varies, ratio(smooth.sizes, std), np.inf)
    flipped[0] = np.inf
    can_jump = varies | ~is_event  # An event whose smooth value is constant has no jump in y.
    missed = np.minimum(missed, np.abs(first.means) + flipped) * can_jump
    # A jump that no level has met is sought on level 0 alone, where samples are cheapest. So the
    # finer levels count only if a difference was not zero, or if the samples of level 0 scatter.
    missed[1:] *= first.sizes[1:].any(axis=0) | (first.errors[0] > 0)
    errors = np.maximum(first.errors, missed)
    sizes = np.where(flipped < np.inf, flipped, first.sizes)
    part = _event_part(base, first, smooth)
    corrections = Corrections(first.means.copy(), errors, sizes, first.is_signed, part)
    _try_kernel(levels, corrections, varies)
    return corrections


def undecided_shares(levels: list[Correction], smooth: Corrections, mesh_error: Array) -> Array:
    """Returns, by channel, the share of y at which the smooth value's `mesh_error` flips an event.

    Only scalar events get one, and only if their corrections cannot show it. That is so where the
    mesh error is large against the standard deviation, as in a problem without randomness.
    """
    base, shares = levels[0], np.zeros_like(mesh_error)
    for output, event, channel in _scalar_events(base):
        values, *changes = smooth.means[:, channel]
        if base.samples:
            values = base.sampled_values(output, MAX_KERNEL_SAMPLES)[0]
        values = values + sum(changes)  # The mean corrections carry them to the finest mesh.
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
    The density is estimated for scalar events only, so the others get a part of zero.
    """
    densities = np.zeros(base.layout.channel_count)
    for output, event, channel in _scalar_events(base):
        values = base.sampled_values(output, MAX_KERNEL_SAMPLES)[0]
        if width := tails.bandwidth(values, event):
            densities[channel] = np.mean(np.abs(values - event.level) < width) / (2 * width)
    derived = astuple(smooth.interpolation.as_errors(densities))
    return InterpolationPart(*np.where(base.is_event, derived, astuple(first.interpolation)))


def _try_kernel(levels: list[Correction], counted: Corrections, varies: Flags) -> None:
    """Replaces, in place, the `counted` corrections of scalar events where a kernel does better.

    The kernel smooths the jump over a `width` around the threshold, so that all samples near it
    contribute, and not only those that cross it. `varies` flags the smooth values that vary.
    """
    for output, event, channel in _scalar_events(levels[0]):
        values = levels[0].sampled_values(output, MAX_KERNEL_SAMPLES)[0]
        if varies[channel] and (width := tails.bandwidth(values, event)):
            for level in levels[1:]:
                fine, coarse = level.sampled_values(output, MAX_KERNEL_SAMPLES)
                shift, error, samples_near = tails.probability_shift(fine, coarse, event, width)
                entry = level.number, channel
                # Few samples near the threshold may all miss the change, so a share of it is added.
                error += counted.sizes[entry] / (1 + samples_near)
                if error < counted.errors[entry]:
                    counted.means[entry], counted.errors[entry] = shift, error


def _jump_heights(base: Correction) -> Array:
    """Returns each channel's range in the first batch if its samples mostly tie, or else 0.

    Ties are the sign of a threshold in a user's function. The entry of a field means nothing, as
    `per_channel` sums the numbers of its sketch, so the caller must discard it.
    """
    layout = base.layout
    values = np.sort(layout.per_channel(base.samples[0][:, : layout.summary_width]), axis=0)
    # By a heuristic, they mostly tie if under a quarter of the sorted values differ from the next.
    has_ties = np.count_nonzero(np.diff(values, axis=0), axis=0) < len(values) / 4
    return np.asarray(np.ptp(values, axis=0) * has_ties)
