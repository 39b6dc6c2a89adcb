"""Tests the estimate of the field's variance within cells, and of the levels that resolve it."""

import numpy as np
import pytest

import lognormal_ocp as lo
from lognormal_ocp.multilevel.resolution.variogram import Variogram


def variogram_of(field, shape="square", cells=8):
    domain = lo.Domain.unit(shape, cells)
    return Variogram(field.expand(domain), domain, getattr(field, "smoothness", 1))


def test_a_ramp_varies_within_a_cell_by_a_twelfth_of_its_squared_rise():
    variogram = variogram_of(lo.ModeField([], lambda x: 3 * x[0]), "interval", 4)
    widths = 0.25 / 2.0 ** np.arange(len(variogram.variances))
    assert variogram.variances == pytest.approx((3 * widths) ** 2 / 12, rel=0.15)
    assert variogram.resolving_level == variogram.hidden_bias(0) == 0


@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
@pytest.mark.parametrize("smoothness", [0.2, 0.5, 2.5])
def test_cells_far_below_the_length_resolve_a_field_however_rough(shape, smoothness):
    variogram = variogram_of(lo.MaternField(std=1, length=0.5, smoothness=smoothness), shape, 32)
    assert not variogram.stalled


@pytest.mark.parametrize("length", [0.004, [0.5, 0.004]])
def test_cells_far_above_the_shortest_length_miss_all_of_the_variance(length):
    variogram = variogram_of(lo.MaternField(std=0.7, length=length, smoothness=1.5))
    assert variogram.hidden_bias(0) == pytest.approx(np.expm1(0.49), rel=0.25)
    assert 0.004 / 8 < 0.125 / 2**variogram.resolving_level < 0.004
    assert variogram.hidden_bias(variogram.resolving_level - 1) > variogram.hidden_bias(
        variogram.resolving_level
    )


def test_a_faint_ripple_that_finer_meshes_would_meet_is_foreseen():
    variogram = variogram_of(lo.ModeField([], lambda x: x[0] + 0.01 * np.sin(5000 * x[1])))
    assert variogram.hidden_bias(2) == pytest.approx(0.01**2 / 2, rel=0.5)
