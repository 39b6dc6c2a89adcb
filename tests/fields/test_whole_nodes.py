"""How a node's last parameter stands for the remainder of a whole field."""

import numpy as np
from scipy import sparse

import lognormal_ocp as lo
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.mesh.sites import Sites


class SeedTimesX:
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
