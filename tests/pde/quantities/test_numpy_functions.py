"""A user's quantity may be a NumPy function of the solution, and a faulty one is explained."""

import dolfinx
import numpy as np
import pytest
import ufl

import lognormal_ocp as lo

METHOD = lo.SparseQuadrature(max_solves=40)


@pytest.fixture(scope="module")
def problem():
    field = lo.SineField(decay=2, amplitude=0.5, terms=3)
    return lo.Problem(lo.Domain.unit("square", 14), field, beta=1e-3, target=lambda x: x[0])


def test_numpy_quantities_match_a_loop_over_the_quadrature_nodes(problem):
    quantities = {
        "highest": lambda s: s.state.x.array.max(),
        "cost": lambda s: s.cost,
        "costly": lambda s: s.cost > 0.05,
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
        (lambda s: s.state / s.state.x.array.max() * ufl.dx, "made once"),
        (lambda s: (2 if s.state.x.array.max() > 0.5 else 1) * s.state * ufl.dx, "made once"),
        (lambda s: (s.state - max(0, s.state.x.array.max())) ** 2 * ufl.dx, "made once"),
        (lambda s: (2 if s.cost > 0.02 else 1) * s.state * ufl.dx, "made once"),
        (lambda s: s.state.copy() * ufl.dx, "made once"),
    ],
)
def test_unusable_functions_are_refused_by_name(problem, define, message):
    with pytest.raises(lo.InputError, match=f"^quantities.q.*{message}"):
        lo.expectation(problem, {"q": define}, METHOD)


def test_numpy_on_a_dolfinx_function_is_refused_with_advice(problem):
    with pytest.raises(lo.InputError, match=r"np\.mean needs s\.state\.x\.array"):
        lo.expectation(problem, {"q": lambda s: np.mean(s.state)}, METHOD)


def test_calling_a_function_at_a_point_is_refused_with_advice(problem):
    with pytest.raises(lo.InputError, match=r'Quantity\("state", at='):
        lo.expectation(problem, {"q": lambda s: s.state(0.5)}, METHOD)


def test_a_functional_may_make_its_own_measures_and_constants(problem):
    def define(s):
        two = dolfinx.fem.Constant(problem.domain.mesh, 2.0)
        return np.sqrt(4) * two * s.cost * problem.domain.ds("top")

    result = lo.expectation(problem, {"q": define, "cost": lo.Quantity("cost")}, METHOD)
    assert result["q"].mean == pytest.approx(4 * result["cost"].mean)


def test_the_users_own_fault_reaches_them_with_its_node(problem):
    with pytest.raises(AttributeError, match="head") as caught:
        lo.expectation(problem, {"q": lambda s: s.head * ufl.dx}, METHOD)
    assert caught.value.__notes__ == ["raised at the node y = 0"]
