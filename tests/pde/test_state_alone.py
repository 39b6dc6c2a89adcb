"""A problem without a control solves for its state alone, and refuses what needs a control."""

import numpy as np
import pytest
import ufl

import lognormal_ocp as lo
from lognormal_ocp.case.building import Job
from lognormal_ocp.case.reading import parse_case

CASE = """
mesh = { shape = "interval", cells = 8 }
field = { kind = "expressions", modes = [0.5] }
problem = { source = 8 }
control = { kind = "none" }
method = { max_solves = 30 }
"""
METHOD = lo.SparseQuadrature(max_solves=30)


def slab(shape="interval", cells=8, **options):
    """Returns a problem with u = 4 x (1 - x) / k in 1D, which P1 has exactly at the vertices."""
    return lo.Problem(lo.Domain.unit(shape, cells), lo.ModeField([0.5]), source=8.0, **options)


@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
def test_the_mean_state_has_its_closed_form(solver):
    result = lo.expectation(slab(solver=solver), {"u": lo.Quantity("state", at=[0.5])}, METHOD)
    assert result.mean == pytest.approx(np.exp(1 / 8), rel=1e-9)


@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
@pytest.mark.parametrize("cells", [6, 48])
def test_the_state_alone_equals_the_state_under_a_control_of_zero(solver, cells):
    def form(u, v, k):
        return (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + 3 * u.dx(0) * v - 2 * v) * ufl.dx

    controlled = slab("square", cells, beta=1.0, target=0.0, form=form, dirichlet={"left": 1.0})
    alone = controlled.replace(beta=None, solver=solver)
    expected = controlled.solve([1.3], control=0.0).state.x.array
    assert alone.solve([1.3]).state.x.array == pytest.approx(expected, rel=1e-9)
    assert "no control" in repr(alone)


@pytest.mark.parametrize(
    ("action", "subject"),
    [
        (lambda p: lo.expectation(p, {"J": lo.Quantity("cost")}, METHOD), 'J.of: "cost"'),
        (lambda p: lo.expectation(p, {"z": lambda s: s.control * ufl.dx}, METHOD), "quantities.z"),
        (lambda p: lo.optimise(p, {"u": lo.Quantity("state")}, METHOD), "a shared control"),
        (lambda p: p.solve([0.0], control=1.0), "control"),
        (lambda p: p.replace(on="left"), "on"),
    ],
)
def test_what_needs_a_control_is_refused(action, subject):
    with pytest.raises(lo.InputError, match=f"{subject}.* needs a problem with a control"):
        action(slab())


def test_a_case_without_a_control_reports_its_state(tmp_path):
    job = Job(parse_case(CASE), tmp_path)
    assert job.facts()["solver"]["unknowns"] == 9
    assert job.run(None, progress=False)["state"].mean.max() == pytest.approx(np.exp(1 / 8))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("problem.beta=1", 'problem.beta: control.kind = "none" has no use'),
        ("problem.target=1", 'problem.target: control.kind = "none" has no use'),
        ("control.lower=0", 'control.lower: kind = "none" has no use'),
        ("control.kind=adapted", "problem.beta: is missing"),
    ],
)
def test_a_case_says_whether_it_has_a_control(setting, message):
    with pytest.raises(lo.InputError, match=message):
        parse_case(CASE, [setting])
