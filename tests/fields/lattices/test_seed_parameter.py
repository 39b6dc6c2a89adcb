"""The last parameter of a node selects the remainder, the fine scales of an untruncated field."""

import numpy as np
import pytest
from scipy import sparse

import lognormal_ocp as lo
from lognormal_ocp.fields.memory import BLOCK_ROWS, field_bytes
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.mesh.sites import Sites


class SeedTimesX:
    """A user's own remainder, with only `at` and `bytes`. Its values reveal the seed."""

    def at(self, x):
        return lambda seeds: np.outer(seeds, x[0])

    def bytes(self, points):
        return 0.0


def test_the_last_parameter_is_a_seed_with_a_sign():
    expansion = lo.Expansion(3.0, lambda j: 10.0, [1, 1], remainder=SeedTimesX())
    kappa = FieldValues(expansion, Sites(np.ones((3, 1)), None, None))
    nodes = sparse.csr_array([[0, 0], [1, 0], [0, 1], [1, -1], [0, 1 + 1e-12]])
    bits_of_one = 0x3F800000
    expected = [3, 13, 3 + bits_of_one, 13 - bits_of_one, 3 + bits_of_one]
    assert kappa(nodes)[:, 0].tolist() == expected


def test_a_seed_is_drawn_once_for_both_signs_and_zero_never():
    asked = []

    class Counted(SeedTimesX):
        def at(self, x):
            return lambda seeds: asked.extend(seeds) or np.outer(seeds, x[0])

    expansion = lo.Expansion(0.0, lambda j: 1.0, [1, 1], remainder=Counted())
    kappa = FieldValues(expansion, Sites(np.ones((3, 1)), None, None))
    values = kappa(sparse.csr_array([[0.0, s] for s in (2, -2, 0, -1, 1, 0)]))
    one, two = 0x3F800000, 0x40000000
    assert values[:, 0].tolist() == [two, -two, 0, -one, one, 0] and asked == [one, two]


def test_the_memory_of_a_users_own_modes_and_remainder_is_estimated():
    expansion = lo.Expansion(0.0, lambda j: 1.0, [1, 1], remainder=SeedTimesX())
    assert field_bytes(expansion, [100]) == 8 * 100 * (1 + BLOCK_ROWS)


@pytest.mark.parametrize("rows", [2, 17, 34])
def test_sharing_draws_changes_no_bit(rows):
    field = lo.MaternField(std=1, length=0.3, smoothness=0.5).expand(lo.Domain.unit("square", 4))
    x, y = np.random.default_rng(0).random((3, 20)), np.zeros((rows, len(field.sizes)))
    y[:, -1] = (1 + np.arange(rows) // 2) * (-1) ** np.arange(rows)
    seeds = np.abs(y[:, -1]).astype(np.float32).view(np.uint32).astype(np.uint64)
    shared = FieldValues(field, Sites(x, None, None))(sparse.csr_array(y))
    assert np.array_equal(shared, np.sign(y[:, -1:]) * field.remainder.at(x)(seeds))
