"""`integrate` gives the same results for a vectorized function, in fewer calls."""

import numpy as np
import pytest

import lognormal_ocp as lo

A = 0.5 / np.arange(1.0, 7)


def pair(y):
    return np.stack([np.exp(y[..., 0]), y[..., 1] ** 2], axis=-1)


@pytest.mark.parametrize("method_class", [lo.SparseQuadrature, lo.MonteCarlo, lo.QuasiMonteCarlo])
@pytest.mark.parametrize("f", [pair, lambda y: np.exp(np.sum(A * y, axis=-1))])
def test_batches_give_what_single_nodes_give_in_few_calls(method_class, f, tmp_path):
    sizes, method = [], method_class(max_solves=400)
    plain = lo.integrate(f, 6, method)
    fast = lo.integrate(lambda y: sizes.append(len(y)) or f(y), 6, method, vectorized=True)
    assert np.array_equal(fast.nodes, plain.nodes)
    assert fast.mean == pytest.approx(plain.mean, rel=1e-14)
    assert fast.variance == pytest.approx(plain.variance, rel=1e-13)
    assert sum(sizes) == fast.solves > 10 * len(sizes)
    stored = [lo.integrate(f, 6, method, vectorized=True, store=tmp_path) for _ in range(2)]
    assert (stored[1].reused, stored[1].mean) == (fast.solves, pytest.approx(fast.mean, rel=1e-14))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("f", [np.sum, lambda y: y[0] ** 2, lambda y: [y[:, 0], y[:, 0] ** 2]])
def test_a_function_without_a_row_for_each_node_is_refused(f, dim):
    with pytest.raises(lo.InputError, match=r"a row for each node|must return the shape"):
        lo.integrate(f, dim, lo.SparseQuadrature(max_solves=30), vectorized=True)


def test_a_bad_value_in_a_batch_names_its_node():
    with pytest.raises(lo.NumericalError, match=r"at the node y\[2\] = 1$"):
        lo.integrate(
            lambda y: np.where(y[:, 2] == 1, np.nan, 1), 5, lo.SparseQuadrature(), vectorized=True
        )


def test_ranks_share_the_batches_and_one_shows_the_progress(standby):
    script = """
import numpy as np, lognormal_ocp as lo
from mpi4py import MPI
f, method = lambda y: np.exp(y[:, 0] + y[:, 1] / 2), lo.SparseQuadrature(max_solves=90)
both = lo.integrate(f, 3, method, vectorized=True, progress=True)
assert both.mean == lo.integrate(f, 3, method, vectorized=True, comm=MPI.COMM_SELF).mean
"""
    lines = standby.python(script, ranks=2)[0].splitlines()
    assert len(set(lines)) == len(lines) > 2
    assert "f = 1.868" in lines[-1]
