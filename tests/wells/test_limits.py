"""The least pumping under limits, against closed forms and brute force."""

import re
import signal

import numpy as np
import pytest
from scipy import optimize, sparse, stats

import lognormal_ocp as lo
from lognormal_ocp.errors import Interrupted
from lognormal_ocp.parallel import signals
from lognormal_ocp.wells import feasibility
from lognormal_ocp.wells.chance import best_reliable
from lognormal_ocp.wells.objectives import PriceObjective
from lognormal_ocp.wells.violation import Violation

PUMPED = {"pumped": lo.Quantity("control", integral=True)}
SAMPLES = lo.QuasiMonteCarlo(max_solves=2048)
DRY = {
    "west": lo.Limit(0.375, upper=7),
    "east": lo.Limit(0.625, upper=8),
    "far": lo.Limit(0.9, upper=20),
}


def strip(modes=(), lower=-1e3, price=1.0, scale=1.0, **options):
    """Returns a problem with wells at 1/4 and 3/4, between two lakes with the head 10."""
    bounds = {"lower": lower * scale, "upper": 0}
    wells = {"A": lo.Well(0.25, **bounds, price=price), "B": lo.Well(0.75, **bounds)}
    field, heads = lo.ModeField(list(modes), np.log(scale)), {"left": 10, "right": 10}
    return lo.Problem(lo.Domain.unit("interval", 8), field, dirichlet=heads, wells=wells, **options)


# Green's function gives the drawdowns (5 A + 3 B) / 32 and (3 A + 5 B) / 32, which must be 3 and 2.
KNOWN = np.array([-18.0, -2.0])


@pytest.mark.parametrize("scale", [1, 1e-9, 1e7])
def test_known_ground_gives_the_exact_rates_in_any_units(scale):
    optimum = lo.optimise(
        strip(scale=scale), PUMPED, lo.SparseQuadrature(), limits=DRY
    ).optimisation
    assert optimum.control == pytest.approx(KNOWN * scale, rel=1e-10)
    assert (optimum.objective, optimum.reliability.mean) == pytest.approx((20 * scale, 1))
    assert [limit["binds"] for limit in optimum.limits.values()] == [True, True, False]


def test_a_price_and_a_lower_limit_shift_the_work():
    priced = lo.optimise(strip(price=2), PUMPED, SAMPLES, limits=DRY).optimisation
    assert priced.rates == pytest.approx({"A": 0, "B": -32})
    # At 7/8 the drawdown (A + 3 B) / 32 may be 1 at most.
    limits = DRY | {"pond": {"at": 0.875, "lower": 9}}
    both = lo.optimise(strip(price=2), PUMPED, SAMPLES, limits=limits).optimisation
    assert both.rates == pytest.approx({"A": -16, "B": -16 / 3})


def test_a_well_without_bounds_may_inject_or_pump():
    problem = strip().replace(wells={"A": lo.Well(0.25), "B": lo.Well(0.75)})
    limits = {"low": lo.Limit(0.25, upper=9), "high": lo.Limit(0.75, lower=11)}
    optimum = lo.optimise(problem, PUMPED, SAMPLES, limits=limits).optimisation
    assert (*optimum.control, optimum.objective) == pytest.approx((-8, 8, 16))


@pytest.mark.parametrize("reliability", [0.3, 0.5, 0.9, 0.99])
def test_a_field_that_is_constant_in_space_scales_the_rates(reliability):
    result = lo.optimise(strip([0.5]), PUMPED, SAMPLES, limits=DRY, reliability=reliability)
    optimum, factor = result.optimisation, np.exp(0.5 * stats.norm.ppf(reliability))
    assert abs(result.mean + 20 * factor) <= min(result.error, 0.02 * 20 * factor)
    assert optimum.control / result.mean == pytest.approx(KNOWN / KNOWN.sum(), rel=1e-8)
    reached = stats.norm.cdf(np.log(result.mean / -20) / 0.5)
    assert abs(optimum.reliability.mean - reached) <= optimum.reliability.error < 0.01
    assert [limit["binds"] for limit in optimum.limits.values()] == [True, True, False]
    assert optimum.limits["west"]["broken"] == pytest.approx(1 - optimum.reliability.mean)


def test_the_risk_goes_where_it_saves_most():
    """Two independent limits differ in std and price, so an even split would cost 3% more."""
    stds, prices = np.array([0.05, 1.0]), np.array([3.0, 1.0])
    y = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(8192))
    slopes = np.broadcast_to(np.eye(2), (len(y), 2, 2))
    objective = PriceObjective((np.full(2, -np.inf), np.zeros(2)), prices)
    optimum = best_reliable(objective, Violation(1 + stds * y, slopes, np.zeros(2)), 0.8)

    def cost(first):
        return prices @ (1 + stds * stats.norm.ppf([first, 0.8 / first]))

    best = optimize.minimize_scalar(cost, bounds=(0.8, 1))
    assert optimum.value == pytest.approx(best.fun, rel=2e-3)
    assert cost(0.8**0.5) > 1.03 * best.fun
    assert stats.norm.cdf((-optimum.rates - 1) / stds).prod() == pytest.approx(0.8, abs=3e-3)


def test_known_ground_agrees_with_a_plain_linear_programme_in_any_units():
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(60):
        A, b = random.standard_normal((6, 4)), random.standard_normal(6) + 0.5
        b[:2] = random.choice([0, 1e9, 1], 2)  # Some limits allow nothing, and some are idle.
        prices, lower = random.uniform(0, 2, 4), -random.uniform(0, 3, 4)
        exact = optimize.linprog(-prices, A, b, bounds=np.c_[lower, np.zeros(4)])
        rate, head = 10 ** random.uniform(-7, 7, 2)
        violation = Violation(-b[None] * head, A[None] * head / rate, np.abs(b) * head)
        optimum = best_reliable(PriceObjective((lower * rate, np.zeros(4)), prices), violation, 1.0)
        outcomes.add(exact.success)
        assert bool(optimum) == exact.success
        if optimum:
            assert optimum.rates / rate == pytest.approx(exact.x, abs=1e-8)
            assert not violation.broken(optimum.rates).any()
    assert outcomes == {True, False}


def test_many_wells_on_few_samples_still_reach_the_reliability():
    random, count, reached = np.random.default_rng(0), 8, []
    objective = PriceObjective((np.full(count, -np.inf), np.zeros(count)), np.ones(count))
    for _ in range(20):
        slopes = np.broadcast_to(np.eye(count), (200, count, count))
        violation = Violation(5 + random.standard_normal((200, count)), slopes, np.zeros(count))
        reached.append(stats.norm.cdf(-best_reliable(objective, violation, 0.85).rates - 5).prod())
    assert np.mean(reached) == pytest.approx(0.85, abs=0.025)


def test_limits_hold_beside_a_target(tmp_path):
    problem = strip([0.3, lambda x: 0.4 * x[0]], beta=1e-4, target=9.5)
    free = lo.optimise(problem, PUMPED, SAMPLES).optimisation
    optimum = lo.optimise(problem, PUMPED, SAMPLES, limits=DRY, reliability=0.9).optimisation
    assert optimum.converged
    assert optimum.objective > 10 * free.objective
    y = np.random.default_rng(5).standard_normal((20_000, 2))
    heads = problem.model.solve(
        sparse.csr_array(y), problem.model.discretisation.actuators.read(optimum.rates)
    ).state
    heads = problem.model.discretisation.space.to_global(heads)
    assert np.mean((heads[:, 3] <= 7) & (heads[:, 5] <= 8)) == pytest.approx(0.9, abs=0.01)
    idle = lo.optimise(problem, PUMPED, SAMPLES, limits={"far": DRY["far"]}, reliability=0.9)
    assert idle.optimisation.rates == pytest.approx(free.rates)
    idle.save(tmp_path / "idle.npz")
    assert "Binding: none" in repr(lo.Result.load(tmp_path / "idle.npz"))


@pytest.mark.parametrize("slack", [0, 1e-7, 1e-3])
def test_a_limit_that_is_always_just_met_changes_nothing(slack):
    """One limit lies on a lake, and one behind a river, where only an unneeded well acts."""
    river = {"left": 10, lambda x: abs(x[0] - 0.5) < 1e-9: 10}
    problem = strip([0.5, lambda x: 0.3 * x[0]]).replace(dirichlet=river)
    pit = {"pit": lo.Limit(0.375, upper=9)}
    others = {"bank": lo.Limit(0, lower=10 - slack), "marsh": lo.Limit(0.9, lower=10 - slack)}
    alone, beside = (
        lo.optimise(problem, PUMPED, SAMPLES, limits=limits, reliability=0.9).optimisation
        for limits in (pit, pit | others)
    )
    assert beside.rates == pytest.approx(alone.rates, rel=1e-6)
    assert not beside.limits["bank"]["binds"]


def test_between_opposite_limits_all_that_is_within_reach_is_found():
    layers = [lambda x, j=j: 0.7 * (abs(4 * x[0] - j - 0.5) < 0.5) for j in range(4)]
    wells, heads = {"P": lo.Well(0.15, lower=-20, upper=0)}, {"left": 0, "right": 1}
    problem = lo.Problem(
        lo.Domain.unit("interval", 20), lo.ModeField(layers), dirichlet=heads, wells=wells
    )
    ranges = {0.25: (-1.48, -0.48), 0.35: (-1.23, -0.22), 0.55: (-0.78, np.inf)}
    limits = {str(x): lo.Limit(x, lower=low, upper=high) for x, (low, high) in ranges.items()}
    method = lo.QuasiMonteCarlo(max_solves=1024)
    nodes = sparse.csr_array(lo.integrate(sum, 4, method).nodes)
    idle, unit = (
        problem.model.discretisation.space.to_global(response.state)[:, [5, 7, 11]]
        for response in problem.model.responses(nodes)
    )
    rates, (low, high) = np.linspace(0, -20, 2001), np.transpose([*ranges.values()])
    kept = np.array(
        [np.all((low <= idle + q * unit) & (idle + q * unit <= high), 1).mean() for q in rates]
    )
    for asked in 0.3, 0.4, 0.5, 0.58:
        result = lo.optimise(problem, PUMPED, method, limits=limits, reliability=asked)
        assert result.mean == pytest.approx(rates[np.argmax(kept >= asked)], rel=0.01)
    with pytest.raises(lo.InputError, match="within reach is") as refusal:
        lo.optimise(problem, PUMPED, method, limits=limits, reliability=0.9)
    assert float(re.search(r"is ([\d.]+)%", str(refusal.value))[1]) == pytest.approx(
        100 * kept.max(), abs=1
    )


def test_a_tolerance_lets_the_sample_grow():
    method = lo.QuasiMonteCarlo(max_solves=2**15, tolerance=0.01)
    problem = strip([0.4, lambda x: 0.3 * x[0]])
    result = lo.optimise(problem, PUMPED, method, limits=DRY, reliability=0.9)
    assert result.stopped == "tolerance"
    assert result.error <= 0.01 * abs(result.mean)
    assert 512 <= result.solves < 2**15


def test_another_reliability_price_bound_or_threshold_takes_no_solve(tmp_path):
    def run(problem, limits, reliability, **options):
        return lo.optimise(
            problem, PUMPED, SAMPLES, limits=limits, reliability=reliability, **options
        )

    assert run(strip([0.5]), DRY, 0.9, store=tmp_path).optimisation.pde_solves == 3 * (2048 + 1024)
    other = strip([0.5], lower=-25, price=1.1), DRY | {"east": lo.Limit(0.625, upper=7.5)}, 0.8
    again = run(*other, store=tmp_path)
    assert (again.reused, again.optimisation.pde_solves) == (2048, 0)
    assert again.optimisation.rates == run(*other).optimisation.rates
    moved = DRY | {"east": lo.Limit(0.5, upper=8)}
    assert run(strip([0.5]), moved, 0.9, store=tmp_path).reused == 0


@pytest.mark.parametrize(
    ("problem", "limits", "message"),
    [
        (strip(lower=-10), DRY, r"keep west; .* is 0\.0%.* by 0\.5$"),
        (strip(lower=-5), DRY, "keep west, east;"),
        (strip(), DRY | {"wet": {"at": 0.5, "lower": 9.9}}, "keep west, (east, )?wet;"),
        (strip(), DRY | {"shore": {"at": 0, "upper": 9}}, "keep shore;"),
        # At their bounds the wells lower the west by 3 exp(0.5 * 0.5), which reaches Phi(0.5).
        (
            strip([0.5], lower=-12 * np.exp(0.25)),
            DRY,
            r"keep west with .* 90%; .* is (69\.[012]|68\.9)%",
        ),
    ],
)
def test_limits_out_of_reach_are_refused_by_name(problem, limits, message):
    with pytest.raises(lo.InputError, match=f"^limits: no rates .*{message}"):
        lo.optimise(problem, PUMPED, SAMPLES, limits=limits, reliability=0.9)


@pytest.mark.parametrize("huge", [1e12, 1e30])
@pytest.mark.parametrize("where", ["same limit", "other limit", "bounds"])
@pytest.mark.parametrize("modes", [[], [0.5]])
def test_a_huge_threshold_or_bound_stands_for_none(modes, where, huge):
    limits = {"pit": lo.Limit(0.5, upper=-1, lower=-huge if where == "same limit" else None)}
    limits |= {"far": lo.Limit(0.75, lower=-huge, upper=huge)} if where == "other limit" else {}
    bounds = {"lower": -huge, "upper": huge} if where == "bounds" else {}
    wells = {"P": lo.Well(0.25, **bounds)}
    problem = lo.Problem(lo.Domain.unit("interval", 8), lo.ModeField(modes), wells=wells)
    result = lo.optimise(problem, PUMPED, SAMPLES, limits=limits, reliability=0.9)
    assert result.mean == pytest.approx(-8 * np.exp(sum(modes) * stats.norm.ppf(0.9)), rel=5e-3)


def test_huge_bounds_do_not_disturb_adapted_rates():
    def mean_rate(**huge):
        wells = {"A": lo.Well(0.25, upper=1, **huge), "B": lo.Well(0.75, **huge)}
        problem = strip([0.5], beta=1e-3, target=11.0).replace(wells=wells)
        return lo.expectation(problem, PUMPED, lo.QuasiMonteCarlo(max_solves=64)).mean

    assert mean_rate(lower=-1e30) == pytest.approx(mean_rate(), rel=1e-10)


def test_limits_that_need_no_pumping_say_so():
    with pytest.warns(UserWarning, match="no limit needs pumping"):
        result = lo.optimise(strip(), PUMPED, SAMPLES, limits={"far": DRY["far"]})
    assert result.optimisation.rates == {"A": 0, "B": 0}
    assert "no limit needs pumping" in repr(result)
    assert "needs pumping" not in repr(lo.optimise(strip(), PUMPED, SAMPLES, limits=DRY))


def many_limits(**thresholds):
    points = np.linspace(0.3, 0.7, 1000)
    return {f"L{n}": lo.Limit(x, **thresholds) for n, x in enumerate(points)}


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (many_limits(upper=-1e4), r"keep L0, .* and 980 more .* is 0\.0%"),
        # The drawdown is a multiple of exp(-y / 2), so the true best is 31.5%.
        (many_limits(lower=7, upper=8), r"and perhaps others .* is at most [3-6]\d\.\d%"),
    ],
    ids=["each alone", "together"],
)
def test_a_thousand_limits_are_refused_after_a_few_small_searches(monkeypatch, limits, message):
    searched = []

    def counting(objective, violation, *arguments):
        searched.append(violation.offsets.size)
        return best_reliable(objective, violation, *arguments)

    for module in ("feasibility", "limits"):
        monkeypatch.setattr(f"lognormal_ocp.wells.{module}.best_reliable", counting)
    with pytest.raises(lo.InputError, match=message):
        lo.optimise(
            strip([0.5]), PUMPED, lo.QuasiMonteCarlo(max_solves=256), limits=limits, reliability=0.9
        )
    assert sum(searched) < 256 * 1000


def test_a_working_set_leaves_limits_within_reach_as_they_are():
    limits = dict(
        list(many_limits(upper=7).items())[:: 1000 // (2 * feasibility.MAX_INEQUALITIES_AT_ONCE)]
    )
    result = lo.optimise(strip([0.5]), PUMPED, SAMPLES, limits=limits, reliability=0.9)
    assert result.mean == pytest.approx(-24 * np.exp(0.5 * stats.norm.ppf(0.9)), rel=5e-3)


def test_a_signal_ends_the_search(monkeypatch):
    monkeypatch.setattr(signals, "received", [signal.SIGTERM])
    violation = Violation(np.linspace(1, 2, 100)[:, None], np.ones((100, 1, 1)), np.ones(1))
    with pytest.raises(Interrupted):
        best_reliable(
            PriceObjective((np.full(1, -np.inf), np.zeros(1)), np.ones(1)), violation, 0.9
        )


def test_wells_with_equal_bounds_give_the_reliability_of_given_rates():
    rates = zip("AB", (0.25, 0.75), KNOWN * np.exp(0.5), strict=True)
    problem = strip([0.5]).replace(wells={n: lo.Well(x, lower=q, upper=q) for n, x, q in rates})
    optimum = lo.optimise(problem, PUMPED, SAMPLES, limits=DRY, reliability=0.1).optimisation
    assert abs(optimum.reliability.mean - stats.norm.cdf(1)) <= optimum.reliability.error


def test_too_few_samples_for_the_reliability_get_one_warning():
    method = lo.MonteCarlo(max_solves=100)
    with pytest.warns(
        UserWarning, match="too few samples .* 0.999 has 0.1 of 100 .* 10000"
    ) as caught:
        result = lo.optimise(strip([0.5]), PUMPED, method, limits=DRY, reliability=0.999)
    assert len(caught) == 1
    assert result.optimisation.reliability.error >= 0.03


def test_a_limit_at_a_point_well_is_warned_of():
    wells = {"P": lo.Well([0.5, 0.5])}
    problem = lo.Problem(lo.Domain.unit("square", 8), lo.ModeField([]), wells=wells)
    with pytest.warns(UserWarning, match=r"limits\.pit: lies at the well P"):
        lo.optimise(problem, PUMPED, SAMPLES, limits={"pit": lo.Limit([0.5, 0.5], upper=-1)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reliability": None}, "reliability: is missing"),
        ({"reliability": 90}, "reliability: must be .* below 1"),
        ({"limits": None}, "reliability: .* there are none"),
        ({"method": lo.SparseQuadrature()}, "method: limits in random ground need samples"),
        ({"risk": "cvar", "level": 0.9}, "risk: needs a target"),
        ({"limits": {"a": {"at": 0.5}}}, r"limits\.a\.upper: is missing"),
        ({"limits": {"a": {"at": 2, "upper": 1}}}, r"limits\.a\.at: .* outside"),
        ({"problem": strip().replace(wells=None, beta=1, target=1)}, "limits: need wells"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    usual = {"problem": strip([0.5]), "method": SAMPLES, "limits": DRY, "reliability": 0.9}
    with pytest.raises(lo.InputError, match=message):
        lo.optimise(quantities=PUMPED, **usual | options)
