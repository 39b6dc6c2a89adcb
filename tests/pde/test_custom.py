"""Quantities that are NumPy functions of a solution."""

import numpy as np
import pytest
import ufl

import lognormal_ocp as lo

METHOD = lo.SparseQuadrature(max_solves=40)


@pytest.fixture(scope="module")
def problem():
    field = lo.SineField(decay=2, amplitude=0.5, terms=3)
    return lo.Problem(lo.Domain.unit("square", 14), field, beta=1e-3, target=lambda x: x[0])


def test_they_match_a_loop_over_the_nodes(problem):
    quantities = {
        "highest": lambda s: s.state.x.array.max(),
        "cost": lambda s: s.cost,
        "dear": lambda s: s.cost > 0.05,
        "log": lambda s: np.log(s.cost) + s.kappa.x.array.min(),
        "range": lambda s: np.percentile(s.control.x.array, [5, 95]),
    }
    result = lo.expectation(problem, quantities, METHOD)
    solutions = [problem.solve(y) for y in result.nodes]
    for name, f in quantities.items():
        expected = result.weights @ np.array([f(s) for s in solutions], dtype=float)
        assert result[name].mean == pytest.approx(expected, rel=1e-8)


def test_an_array_on_the_mesh_is_a_field_in_the_results_order(problem):
    quantities = {"u": lo.Quantity("state"), "twice": lambda s: 2 * s.state.x.array}
    result = lo.optimise(problem, quantities, lo.MonteCarlo(max_solves=8))
    assert result["twice"].mean == pytest.approx(2 * result["u"].mean)
    assert result["twice"].error == pytest.approx(2 * result["u"].error)


def test_a_store_tells_thresholds_apart(problem, tmp_path):
    def above(level):
        quantities = {"p": lambda s: s.state.x.array.max() > level}
        return lo.expectation(problem, quantities, lo.MonteCarlo(max_solves=20), store=tmp_path)

    assert [above(level).reused for level in (5.0, 6.0, 5.0)] == [0, 0, 20]


@pytest.mark.parametrize(
    ("define", "message"),
    [
        ("cost", "must be a Quantity or a function"),
        (lambda s: s.state, "must return a UFL functional"),
        (lambda s: s.state * ufl.TestFunction(s.state.function_space) * ufl.dx, "a UFL functional"),
        (lambda s: None, "must return real numbers"),
        (lambda s: s.kappa.x.array[s.kappa.x.array >= 0][:-1], "must return the shape"),
        (lambda s: s.state / s.state.x.array.max() * ufl.dx, "cannot hold a solution's numbers"),
    ],
)
def test_unusable_functions_are_refused_by_name(problem, define, message):
    with pytest.raises(lo.InputError, match=f"^quantities.q.*{message}"):
        lo.expectation(problem, {"q": define}, METHOD)


def test_the_users_own_fault_reaches_them_with_its_node(problem):
    with pytest.raises(AttributeError, match="head") as caught:
        lo.expectation(problem, {"q": lambda s: s.head * ufl.dx}, METHOD)
    assert caught.value.__notes__ == ["raised at the node y = 0"]
