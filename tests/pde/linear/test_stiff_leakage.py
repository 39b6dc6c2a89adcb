"""The flux keeps its digits where a leakage is so strong that it acts as a Dirichlet condition."""

import numpy as np
import pytest
import ufl

import lognormal_ocp as lo
from lognormal_ocp.pde.linear import stiff_leakage

CLAY, ONCE = lo.ModeField([], np.log(1e-4)), lo.SparseQuadrature(max_solves=1)


def middle(x):
    return abs(x[0] - 0.5) < 1e-9


def west(x):
    return x[0] < 0.5 + 1e-9


def lower_left(x):
    return (x[0] < 1e-9) & (x[1] < 0.5 + 1e-9)


def fluxes(problem, *groups, **options):
    quantities = {str(n): lo.Quantity("flux", through=group) for n, group in enumerate(groups)}
    result = lo.expectation(problem, quantities, ONCE, **options)
    return np.array([result[name].mean for name in quantities])


def river(conductance, head=350):
    return {"conductance": conductance, "head": head}


@pytest.mark.parametrize("conductance", [1e-3, 1e2, 1e9, 1e20])
@pytest.mark.parametrize(
    ("shape", "degree", "solver"),
    [("interval", 1, "auto"), ("square", 2, "direct"), ("square", 1, "iterative")],
)
def test_the_flux_of_a_river_on_the_boundary_is_exact_for_any_conductance(
    shape, degree, solver, conductance
):
    data = {"dirichlet": {"right": 349}, "leakage": {"left": river(conductance)}}
    problem = lo.Problem(lo.Domain.unit(shape, 8), CLAY, degree=degree, solver=solver, **data)
    exact = 1 / (1e4 + 1 / conductance)
    assert fluxes(problem, "left", "right") == pytest.approx([exact, -exact], rel=1e-8, abs=0)


@pytest.mark.parametrize("group", [middle, west])
@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
def test_the_flux_of_an_inner_river_or_of_a_lake_on_cells_is_exact(shape, group):
    data = {"dirichlet": {"right": 349}, "leakage": {group: river(1e20)}, "source": 1e-4}
    problem = lo.Problem(lo.Domain.unit(shape, 4), CLAY, **data)
    assert fluxes(problem, group, "right") == pytest.approx([1.25e-4, -2.25e-4], rel=1e-8, abs=0)


def junctions(scale, **options):
    """Returns a problem where two stiff groups meet each other and every other kind of group."""

    def head(x):
        return 3 + x[0] + x[1] ** 2

    leakage = {
        "left": river(lambda x: scale * (1 + x[1]), head),
        "bottom": river(3 * scale, head),
        middle: river(2.0, 1.0),
    }
    data = {"dirichlet": {"top": head}, "inflow": {"right": 0.5}, "leakage": leakage, "source": 1.0}
    field = lo.ModeField([], lambda x: x[0])
    return lo.Problem(lo.Domain.unit("square", 4), field, **data, **options)


GROUPS = "left", "bottom", middle, "top", "right", lower_left


@pytest.mark.parametrize("degree", [1, 2])
def test_where_groups_meet_each_gets_what_the_plain_formula_tends_to(monkeypatch, degree):
    huge, moderate = (fluxes(junctions(c, degree=degree), *GROUPS) for c in (1e20, 1e7))
    monkeypatch.setattr(stiff_leakage, "MIN_STIFF_RATIO", np.inf)
    plain = fluxes(junctions(1e7, degree=degree), *GROUPS)
    assert moderate == pytest.approx(plain, abs=1e-7)
    assert huge == pytest.approx(plain, abs=1e-4)
    assert huge[:5].sum() == pytest.approx(-1, abs=1e-12)


def test_a_head_that_jumps_along_the_river_costs_no_digits():
    steps = ufl.conditional(
        ufl.SpatialCoordinate((square := lo.Domain.unit("square", 4)).mesh)[1] < 0.5, 350, 351
    )
    leakage = {"left": river(1e20, steps)}
    with pytest.warns(UserWarning, match="jumps"):
        problem = lo.Problem(square, CLAY, dirichlet={"right": 349}, leakage=leakage)
    left, right = fluxes(problem, "left", "right")
    assert left == pytest.approx(-right, rel=1e-8, abs=0)
    assert 1e-4 < left < 2e-4


def test_the_flux_is_exact_under_a_users_form_and_with_optimised_wells():
    def form(u, v, k):
        return (2 * k * ufl.inner(ufl.grad(u), ufl.grad(v)) - 1e-4 * v) * ufl.dx

    data = {"dirichlet": {"right": 349}, "leakage": {"left": river(1e12)}, "form": form}
    problem = lo.Problem(lo.Domain.unit("interval", 8), CLAY, wells={"P": lo.Well(0.25)}, **data)
    quantities, limits = (
        {"q": lo.Quantity("flux", through="left")},
        {"a": lo.Limit(0.25, upper=349)},
    )
    result = lo.optimise(problem, quantities, ONCE, limits=limits)
    pumped = -result.optimisation.rates["P"]
    assert result.mean == pytest.approx(2e-4 - 0.5e-4 + 0.75 * pumped, rel=1e-8, abs=0)
    assert pumped > 1e-4


@pytest.mark.slow
def test_ranks_that_share_the_mesh_get_the_serial_fluxes(standby):
    script = """
import numpy as np, lognormal_ocp as lo
groups = ["left", "bottom", "top", lambda x: x[0] > 0.6]
leakage = {g: {"conductance": 10.0 ** (18 + n), "head": lambda x: 350 + x[0] * x[1]}
           for n, g in enumerate(groups) if g != "top"}
by_ranks = []
for ranks in 1, 2:
    domain = lo.Domain.unit("square", 8, ranks_per_solve=ranks)
    top = {"top": lambda x: 350 + x[0]}
    problem = lo.Problem(domain, lo.ModeField([0.3]), dirichlet=top, leakage=leakage, source=1.0)
    quantities = {str(n): lo.Quantity("flux", through=g) for n, g in enumerate(groups)}
    result = lo.expectation(problem, quantities, lo.SparseQuadrature(max_solves=3))
    by_ranks.append([result[name].mean for name in result])
assert np.allclose(*by_ranks, rtol=0, atol=1e-8), by_ranks
assert abs(sum(by_ranks[1]) + 1) < 1e-8, by_ranks
"""
    standby.python(script, ranks=2)
