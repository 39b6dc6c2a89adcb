"""Tests the driver, mostly through methods and rules that a user could have written."""

import numpy as np
import pytest
from scipy import special

import lognormal_ocp as lo
from lognormal_ocp.errors import Interrupted

A = 0.5 / np.arange(1.0, 7)
METHODS = [
    lo.SparseQuadrature(max_solves=150),
    lo.SparseQuadrature(max_solves=150, indicator="a-posteriori", rule="leja"),
    lo.MonteCarlo(max_solves=150, seed=4),
    lo.QuasiMonteCarlo(max_solves=150, seed=4),
]


def f(y):
    return np.exp(y @ A)


class Hundreds(lo.Run):
    """Monte Carlo that knows nothing of budgets, tolerances or fields."""

    def propose(self, room):
        return np.random.default_rng(len(self.values)).standard_normal((100, self.traits.dim))

    def weights(self):
        return np.full(len(self.values), 1 / len(self.values))

    def error(self):
        return 2 * self.values.std(axis=0) / len(self.values) ** 0.5


class Outside:
    """A user's method, whose runs come from `start`."""

    def __init__(self, max_solves=350, tolerance=None, start=Hundreds):
        self.max_solves, self.tolerance, self.start = max_solves, tolerance, start


class Gauss:
    """A user's version of the Gauss-Hermite rules."""

    top_level = 99

    def points(self, level):
        points = special.roots_hermitenorm(level + 1)[0]
        return (points - points[::-1]) / 2


def test_the_driver_keeps_the_budget_and_the_history():
    rows = []
    result = lo.integrate(f, 6, Outside(), progress=rows.append)
    assert (result.solves, result.stopped) == (300, "max_solves")
    assert [row["solves"] for row in rows] == [100, 200, 300]
    assert rows == result.history
    assert (result.mean, result.variance) == pytest.approx(
        (f(result.nodes).mean(), f(result.nodes).var())
    )


def test_the_driver_stops_at_the_first_batch_within_the_tolerance():
    result = lo.integrate(f, 6, Outside(10_000, 0.05))
    shares = [row["f_error"] / row["f"] for row in result.history]
    assert result.stopped == "tolerance"
    assert shares[-1] <= 0.05 < min(shares[:-1])


@pytest.mark.parametrize("method", [Outside(), *METHODS])
def test_an_interruption_gives_the_finished_batches_and_the_store_has_the_rest(method, tmp_path):
    calls = []

    def interrupted(y):
        calls.append(y)
        if len(calls) == 125:
            raise Interrupted
        return f(y)

    stopped = lo.integrate(interrupted, 6, method, store=tmp_path)
    assert stopped.stopped == "interrupted"
    assert stopped.weights @ f(stopped.nodes) == pytest.approx(stopped.mean, rel=1e-13)
    resumed = lo.integrate(interrupted, 6, method, store=tmp_path)
    assert resumed.reused == 123  # One call went to the fingerprint, and one was interrupted.
    assert resumed.mean == lo.integrate(f, 6, method).mean


def test_a_method_from_outside_serves_fields_and_shared_controls():
    field = lo.SineField(decay=2, amplitude=0.5, terms=3)
    problem = lo.Problem(lo.Domain.unit("interval", 16), field, beta=1e-3, target=0.1)
    quantities = {"u": lo.Quantity("state"), "cost": lo.Quantity("cost")}
    built_in, outside = (
        lo.expectation(problem, quantities, m)
        for m in (lo.MonteCarlo(max_solves=100), Outside(100))
    )
    assert outside["u"].mean == pytest.approx(built_in["u"].mean, rel=1e-12)
    assert outside["u"].error == pytest.approx(built_in["u"].error, rel=0.02)
    options = {"risk": "cvar", "level": 0.8, "upper": 1.0}
    built_in, outside = (
        lo.optimise(problem, quantities, m, **options)
        for m in (lo.MonteCarlo(max_solves=100), Outside(100))
    )
    # The width of CVaR's rounded kink comes from the round before, which differs.
    assert outside.optimisation.control == pytest.approx(built_in.optimisation.control, abs=1e-3)
    with pytest.raises(lo.InputError, match="positive weights"):
        lo.optimise(problem, quantities, Outside(40, start=lo.SparseQuadrature().start), **options)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lo.MonteCarlo, "method: needs to be like"),
        ("sparse", "method: needs to be like"),
        (Outside(99), "max_solves: the first batch has 100 nodes"),
        (Outside(start=type("Flat", (Hundreds,), {"propose": lambda *_: np.ones(6)})), "shape"),
        (Outside(start=type("Two", (Hundreds,), {"error": lambda _: [1, 2]})), "needs 1 entries"),
        (Outside(start=type("Signed", (Hundreds,), {"error": lambda _: -1.0})), "none negative"),
        (Outside(start=type("Mute", (Hundreds,), {"error": lambda _: None})), "needs 1 entries"),
        (Outside(start=type("Ones", (Hundreds,), {"weights": lambda _: np.ones(100)})), "sum to 1"),
        (Outside(start=type("Deaf", (Hundreds,), {"accept": lambda *_: None})), "super"),
    ],
)
def test_unsound_methods_are_refused(method, message):
    with pytest.raises(lo.InputError, match=message):
        lo.integrate(f, 6, method)


def test_a_negative_variance_is_not_passed_on():
    class Star(Hundreds):
        def propose(self, room):
            axes = 3**0.5 * np.eye(6)
            return None if len(self.values) else np.vstack([np.zeros(6), axes, -axes])

        def weights(self):
            return np.array([-1] + [1 / 6] * 12)

    with pytest.warns(UserWarning, match="negative variance"):
        result = lo.integrate(lambda y: [y @ y, y[0], 0.1], 6, Outside(start=Star))
    assert result.mean == pytest.approx([6, 0, 0.1])
    assert result.std == pytest.approx([np.nan, 1, 0], nan_ok=True)


def test_an_ill_conditioned_rule_ends_where_it_is_still_sound():
    class Even:
        top_level = 40

        def points(self, level):
            return np.linspace(-4, 4, 2**level + 1) if level else [0]

    with pytest.warns(UserWarning, match="used only below level 5"):
        result = lo.integrate(lambda y: np.exp(y[0] / 3), 1, lo.SparseQuadrature(rule=Even()))
    assert result.stopped == "rule_exhausted"
    assert result.variance == pytest.approx(np.exp(1 / 9) * np.expm1(1 / 9), rel=1e-9)


def test_ranks_that_draw_different_nodes_or_modes_are_stopped(standby):
    script = """
import numpy as np, lognormal_ocp as lo
from mpi4py import MPI
try:
    lo.integrate(np.sum, 3, lo.MonteCarlo(seed=MPI.COMM_WORLD.rank))
except lo.NumericalError as error:
    print(error)
field = lo.ModeField([0.1 + MPI.COMM_WORLD.rank])
problem = lo.Problem(lo.Domain.unit("interval", 4), field, beta=1.0, target=1.0)
try:
    lo.expectation(problem, {"J": lo.Quantity("cost")}, lo.MonteCarlo())
except lo.InputError as error:
    print(error)
"""
    out, _ = standby.python(script, ranks=2)
    assert out.count("different nodes") == out.count("different modes") == 2


@pytest.mark.parametrize("method", METHODS)
def test_nodes_and_weights_are_those_that_were_solved(method):
    seen = []
    result = lo.integrate(lambda y: seen.append(y.copy()) or f(y), 6, method)
    assert np.array_equal(result.nodes, seen)
    assert result.weights @ f(result.nodes) == pytest.approx(result.mean, rel=1e-13)
    assert (result.index_sets is None) == ("Carlo" in type(method).__name__)


def test_a_rule_from_outside_gets_its_weights():
    built_in, outside = (
        lo.integrate(f, 6, lo.SparseQuadrature(max_solves=300, rule=rule))
        for rule in ("gauss-hermite", Gauss())
    )
    assert np.array_equal(outside.nodes, built_in.nodes)
    assert outside.weights == pytest.approx(built_in.weights, abs=1e-12)
    assert outside.variance == pytest.approx(built_in.variance, rel=1e-12)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([[1], [-1, 1]], "level 0 must be the point 0"),
        ([[0], [1, 1]], "finite and distinct"),
        ([[0], [-1, 1], [-2, 2]], "level 2 needs more points"),
        ([[0], [-1, 1], [-1, 0, 1]], "level 2 needs more points than the last, some new"),
    ],
)
def test_unsound_rules_are_refused(levels, message):
    rule = type("Listed", (), {"top_level": len(levels) - 1, "points": levels.__getitem__})()
    with pytest.raises(lo.InputError, match=message):
        lo.integrate(f, 6, lo.SparseQuadrature(rule=rule))


@pytest.mark.parametrize("indicator", ["predicted", "a-posteriori", "a-priori"])
def test_index_sets_have_the_surpluses_of_a_product(indicator):
    def surplus(a, level):
        rules = (special.roots_hermitenorm(count) for count in (level + 1, level))
        return np.subtract(*(np.average(np.exp(a * x), weights=w) for x, w in rules))

    result = lo.integrate(f, 6, lo.SparseQuadrature(max_indices=25, indicator=indicator))
    sets = result.index_sets
    expected = [np.prod([surplus(A[j], level) for j, level in index]) for index in sets.solved]
    assert sets.contributions["f"] == pytest.approx(expected, abs=1e-14)
    is_validation = np.count_nonzero(result.nodes, axis=1) == 6
    assert sets.solves.sum() + is_validation.sum() == result.solves
    assert not result.weights[is_validation].any()
    assert len(sets.chosen) == 25
    wider = list(sets.with_neighbours())
    assert len(set(wider)) == len(wider) > 25
    assert set(sets.chosen) <= set(sets.solved) <= set(wider)
    assert (sets.solved == wider) == (indicator == "a-posteriori")
