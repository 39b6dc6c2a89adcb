"""The corrections of quantities that jump: events, and thresholds in a user's function.

Between two fine meshes such a quantity changes at few nodes, and perhaps at none that was solved.
"""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from lognormal_ocp.integrand import Array, Flags, Layout, Output, ratio
from lognormal_ocp.multilevel.correction import SAMPLED, Correction
from lognormal_ocp.multilevel.extrapolation import Corrections, InterpolationPart
from lognormal_ocp.quadrature import tails

UNSEEN = 3
"""An event that so many samples should show is missed one time in twenty."""
MOST_SAMPLES = 8192
"""With more, counting does about as well as a kernel."""
CONSTANT = 1e-8
"""A smooth value whose spread is below this share of its size decides its event for all y."""


def with_steps(
    levels: Sequence[Correction], first: Corrections, smooth: Corrections
) -> Corrections:
    """Mends the corrections of the `first` features. An event's second is its `smooth` value."""
    base, layout = levels[0], levels[0].layout
    if base.leader.name != SAMPLED:
        return first
    is_event = layout.flags([bool(each.event) for each in layout.outputs])
    heights = np.where(is_event, 1.0, _step_heights(layout, base.samples[0])) * first.is_signed
    unseen = UNSEEN * heights / np.c_[[each.leader.solves for each in levels]]

    # An event changes about as often as its smooth value moves by its own spread.
    spread = np.sqrt(
        layout.per_channel(base.moments[1, layout.summary_width :][: layout.summary_width])
    )
    varies = spread > CONSTANT * smooth.sizes[0]
    moves = np.where(is_event & varies, ratio(smooth.sizes, spread), np.inf)
    moves[0] = np.inf
    unseen = np.minimum(unseen, np.abs(first.means) + moves) * (varies | ~is_event)
    unseen[1:] *= first.sizes[1:].any(axis=0) | (first.errors[0] > 0)  # or level 0 has to find it
    sizes = np.where(moves < np.inf, moves, first.sizes)
    errors, part = np.maximum(first.errors, unseen), _interpolation(base, first, smooth, is_event)
    found = replace(first, means=first.means.copy(), errors=errors, sizes=sizes, interpolation=part)
    for output in layout.outputs:
        if output.event and not output.shape and varies[layout.channels[output.name].start]:
            _round_off(levels, output, found)
    return found


def may_tip(levels: Sequence[Correction], smooth: Corrections, doubt: Array) -> Array:
    """For each event, the share of y for which the mesh's `doubt` of the smooth value decides it.

    The corrections tell that, unless the doubt is large against the spread, as in known ground.
    """
    base, shares = levels[0], np.zeros_like(doubt)
    for output in base.layout.outputs:
        if output.event and not output.shape:
            channel = base.layout.channels[output.name].start
            first, *changes = smooth.means[:, channel]
            values = base.values(output, MOST_SAMPLES)[0] if base.samples else np.array([first])
            values = values + sum(changes)
            if not base.samples or doubt[channel] > tails.bandwidth(values, output.event):
                shares[channel] = np.mean(np.abs(values - output.event.level) < doubt[channel])
    return shares


def _interpolation(
    base: Correction, first: Corrections, smooth: Corrections, is_event: Flags
) -> InterpolationPart:
    """A shift of a smooth value moves its event's probability by the density at the level."""
    densities = np.zeros(len(is_event))
    for output in base.layout.outputs:
        if output.event and not output.shape:
            values = base.values(output, MOST_SAMPLES)[0]
            if width := tails.bandwidth(values, output.event):
                near = np.mean(np.abs(values - output.event.level) < width)
                densities[base.layout.channels[output.name]] = near / (2 * width)
    own, derived = astuple(first.interpolation), astuple(smooth.interpolation.as_errors(densities))
    return InterpolationPart(*np.where(is_event, derived, own))


def _round_off(levels: Sequence[Correction], output: Output, found: Corrections) -> None:
    """Puts a kernel's estimate in the place of each count that has a larger error."""
    assert output.event
    channel = levels[0].layout.channels[output.name].start
    width = tails.bandwidth(levels[0].values(output, MOST_SAMPLES)[0], output.event)
    for level in levels[1:] if width else []:
        new, old = level.values(output, MOST_SAMPLES)
        shift, error, near = tails.probability_shift(new, old, output.event, width)
        place = level.level, channel
        if (error := error + found.sizes[place] / (1 + near)) < found.errors[place]:
            found.means[place], found.errors[place] = shift, error


def _step_heights(layout: Layout, samples: Array) -> Array:
    """The range of each channel whose samples mostly tie, as a user's threshold makes them."""
    values = np.sort(layout.per_channel(samples[:, : layout.summary_width]), axis=0)
    has_ties = np.count_nonzero(np.diff(values, axis=0), axis=0) < len(values) / 4
    return np.asarray(np.ptp(values, axis=0) * has_ties)
