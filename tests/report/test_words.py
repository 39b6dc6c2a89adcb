"""The digits of the closing table."""

import numpy as np

from lognormal_ocp.study.statistics import Statistics, in_words


def test_a_large_domain_does_not_cost_a_field_its_digits():
    """Its errors are norms, which grow with the root of the area."""
    heads = Statistics(np.array([100.0, 104.2]), 29.0, np.array([0.0, 0.15]), std_error=110.0)
    assert in_words(heads)[::2] == ("100 to 104.2", "up to 0.39")


def test_an_uncertain_spread_is_not_shown_as_none():
    assert in_words(Statistics(1.0, 0.01, 4e-20, std_error=9e-9))[2] == "2e-10"
