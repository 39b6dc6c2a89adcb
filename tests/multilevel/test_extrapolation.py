"""Tests the estimate of the tail on synthetic series of corrections, whose sums are known."""

import numpy as np
import pytest

from lognormal_ocp.multilevel.extrapolation import Corrections, InterpolationPart, estimate_tail

LEVELS = np.arange(1, 200)


def judged(corrections, count, error=0.0, is_signed=True, erratic=0.0, is_preasymptotic=False):
    """Returns the estimated tail after `count` corrections, and the true one.

    `erratic` is an interpolation part, which is added to the corrections and is known exactly.
    """
    part = np.c_[np.broadcast_to(erratic, len(corrections))]
    means, nothing = (np.c_[corrections] + part)[:count], np.zeros((count, 1))
    known = InterpolationPart(part[:count], nothing, nothing + 1)
    sizes = np.abs(means - part[:count])
    seen = Corrections(means, error * np.abs(means), sizes, np.array([is_signed]), known)
    tail = estimate_tail(seen, 1, np.array([1e-15]), np.array([is_preasymptotic]))
    return tail, np.sum(corrections[count:]) + part[count:].sum()


def test_a_leading_order_with_a_higher_one_is_covered_unless_it_is_nearly_an_integer():
    random, misses = np.random.default_rng(0), []
    for _ in range(6000):
        q, faster, weight = random.uniform([0.05, 0.1, -1], [0.75, 0.6, 1])
        tail, truth = judged(q**LEVELS + weight * (q * faster) ** LEVELS, random.integers(3, 7))
        if (factor := abs(tail.value - truth)[0] / (tail.error[0] + 1e-15)) > 1:
            misses.append(factor)
            assert min(abs(4 * q - 1), abs(8 * q - 1)) < 0.025
    assert len(misses) <= 30 and max(misses, default=0) < 2.2


@pytest.mark.xfail(strict=True, reason="A ratio within 2% of an integer order's is taken for it.")
def test_a_ratio_just_beside_that_of_an_integer_order_is_covered():
    """About one in 200 series of the test above has such a ratio, and too small an error."""
    tail, truth = judged(0.12368**LEVELS - (0.12368 / 4) ** LEVELS, 5)
    assert abs(tail.value - truth) <= tail.error


def test_an_integer_order_is_extrapolated():
    tail, truth = judged(0.25**LEVELS + 0.0625**LEVELS, 4)
    assert abs(tail.value - truth) < tail.error < 0.02 * truth
    assert tail.ratio == 0.25


def test_the_order_of_a_re_entrant_corner_is_observed_and_not_assumed():
    tail, truth = judged(2 ** (-4 / 3 * LEVELS) + 0.25**LEVELS, 5)
    assert tail.ratio == pytest.approx(2 ** (-4 / 3), abs=0.03)
    assert abs(tail.value - truth) < tail.error < 0.3 * truth


@pytest.mark.parametrize("limit", [0.25, 0.5])
def test_ratios_that_only_pass_by_an_integer_order_are_not_taken_for_it(limit):
    ratios = limit * (1.08 - 0.16 * 0.7 ** np.arange(99))
    tail, truth = judged(np.cumprod(ratios), 3)
    assert abs(tail.value - truth) < tail.error


@pytest.mark.parametrize("seen", [0.19, 0.32, 0.68])
def test_two_ratios_that_agree_on_no_integer_order_may_do_so_by_chance(seen):
    tail, truth = judged(np.cumprod([1, seen, seen, *[1.15 * seen] * 99]), 3)
    assert tail.value == 0
    assert truth < tail.error


def test_an_erratic_part_spoils_no_extrapolation_and_counts_as_an_error():
    erratic = (-1.0) ** (LEVELS // 2) * 32.0 ** (1 - LEVELS)
    tail, truth = judged(0.25**LEVELS, 4, erratic=erratic)
    assert tail.ratio == 0.25
    assert abs(tail.value - truth) < abs(erratic[3]) <= tail.error < 0.03 * truth


def test_preasymptotic_corrections_do_not_converge_however_fast_they_fall():
    tail, truth = judged(0.25**LEVELS, 4, is_preasymptotic=True)
    assert not tail.converges
    assert tail.error > 10 * truth


def test_a_correction_that_is_small_by_chance_does_not_end_the_series():
    tail, truth = judged(np.array([1, -0.2, 1e-6, *(0.03 * 0.25**LEVELS)]), 3)
    assert tail.value == 0
    assert tail.error > truth


@pytest.mark.parametrize("options", [{"error": 0.5}, {"is_signed": False}])
def test_neither_noise_nor_a_norm_is_extrapolated(options):
    tail, truth = judged(0.25**LEVELS, 4, **options)
    assert tail.value == 0
    assert truth < tail.error < 3 * truth


@pytest.mark.parametrize("corrections", [np.ones(9), 0.25 ** LEVELS[:9] + 0.02, 2.0 ** LEVELS[:9]])
def test_corrections_that_do_not_vanish_do_not_converge(corrections):
    assert not judged(corrections, 4)[0].converges


def test_one_correction_shows_no_order_and_rounding_needs_none():
    assert not judged(0.25**LEVELS, 1)[0].converges
    assert judged([1e-17, -3e-16], 2)[0].converges
