"""A store never reuses the solves of another problem, wherever the change is hidden."""

import json
import tempfile
import warnings
from collections import deque
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import lognormal_ocp as lo

METHOD = lo.MonteCarlo(max_solves=300)
SETTINGS = {}


def above(y, level):
    return y[0] > level


class Event:
    level = 1.0

    def __call__(self, y):
        return self.happens(y)

    def happens(self, y):
        return y[0] > self.level


def in_a_global(level):
    SETTINGS["limits"] = {"head": [level]}
    return lambda y: y[0] > SETTINGS["limits"]["head"][0]


def in_an_object(level):
    (event := Event()).level = level
    return event


def in_a_keyword(level):
    return lambda y, *, level=level: y[0] > level


def in_a_called_function(level):
    inner = eval(f"lambda y: y[0] > {level}")
    return lambda y: inner(y)


def over_a_default(level):
    return Event() if level == 1 else in_an_object(level)


def deep_down(level):
    rows = deque([{Path: 0.0} for _ in range(3000)] + [{Path: level}])
    return lambda y: y[0] > rows[-1][Path]


HIDING_PLACES = {
    "default": over_a_default,
    "deep": deep_down,
    "global": in_a_global,
    "object": in_an_object,
    "keyword": in_a_keyword,
    "called": in_a_called_function,
    "class": lambda level: type("Other", (Event,), {"level": level, "__module__": __name__})(),
    "method": lambda level: in_an_object(level).happens,
    "partial": lambda level: partial(above, level=level),
    "list": lambda level: (lambda levels: lambda y: y[0] > levels[0])([level]),
    "generator": lambda level: eval(f"lambda y: any(v > {level} for v in y[:1])"),
    "wrapped": lambda level: np.vectorize(partial(above, level=level), signature="(n)->()"),
}
"""Functions that take a level, and return the integrand y[0] > level with the level hidden."""


def as_in_release_1(store):
    """Removes the hashes of forms and dependencies, which release 1.0 did not store."""
    for file in store.rglob("problem.json"):
        metadata = json.loads(file.read_text())
        file.write_text(json.dumps({key: metadata[key] for key in ("format", "numbers")}))


@pytest.mark.parametrize("where", HIDING_PLACES)
def test_a_slightly_changed_threshold_is_noticed_wherever_it_is_kept(tmp_path, where):
    results = [
        lo.integrate(HIDING_PLACES[where](t), 2, METHOD, store=tmp_path) for t in (1.0, 1.05, 1.0)
    ]
    assert [result.reused for result in results] == [0, 0, 300]
    assert results[1].mean == pytest.approx(np.mean(results[1].nodes[:, 0] > 1.05))


@pytest.mark.filterwarnings("ignore:.*release 1.0")
@pytest.mark.parametrize("levels", [(1.0, 2.0), (2.0, 1.0)])
@pytest.mark.parametrize("method", [METHOD, lo.SparseQuadrature(max_solves=300)])
@pytest.mark.parametrize("operation", [np.greater, np.minimum])
def test_a_change_that_no_dependency_hash_shows_is_found_by_solving_again(
    tmp_path, operation, method, levels
):
    file, store = tmp_path / "level.txt", tmp_path / "store"

    def f(y):
        return operation(y[0] + y[1] / 3, float(file.read_text()))

    for level in levels:
        file.write_text(str(level))
        result = lo.integrate(f, 2, method, store=store)
        as_in_release_1(store)
    assert (result.reused, result.mean) == (0, lo.integrate(f, 2, method).mean)
    file.write_text(str(levels[0]))
    assert lo.integrate(f, 2, method, store=store).reused > 250


def test_counters_do_not_cost_the_store_and_few_nodes_are_solved_again(tmp_path):
    calls, state = [], {"count": 0, "level": 1.0}

    def f(y):
        calls.append(y)
        state["count"] += 1
        return [np.exp(y[1]), y[0] > state["level"]]

    lo.integrate(f, 2, METHOD, store=tmp_path)
    calls.clear()
    with warnings.catch_warnings(action="error"):
        assert lo.integrate(f, 2, METHOD, store=tmp_path).reused == 300
    assert len(calls) <= 20


def test_a_new_scratch_folder_is_no_change(tmp_path):
    def f():
        scratch = tempfile.TemporaryDirectory().name
        return lambda y: y[0] > bool(scratch)

    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        assert [lo.integrate(f(), 2, METHOD, store=tmp_path).reused for _ in "12"] == [0, 300]


def test_a_change_without_effect_keeps_the_nodes_and_is_reported_once(tmp_path):
    options = {"verbose": False}

    def f(y):
        return np.exp(y[0]) + 0 * options["verbose"]

    lo.integrate(f, 2, METHOD, store=tmp_path)
    options["verbose"] = True
    with pytest.warns(UserWarning, match="options/'verbose' has changed"):
        assert lo.integrate(f, 2, METHOD, store=tmp_path).reused == 300
    with warnings.catch_warnings(action="error"):
        lo.integrate(f, 2, METHOD, store=tmp_path)


@pytest.mark.filterwarnings("ignore:.*release 1.0")
@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("where", ["conditional", "constant", "form"])
def test_a_changed_threshold_in_a_ufl_form_is_noticed(tmp_path, where, old):
    domain = lo.Domain.unit("interval", 8)
    limit = fem.Constant(domain.mesh, 0.0)

    def run(level, store):
        limit.value = level
        bound, cap = (level if where == "conditional" else limit), limit if where == "form" else 1e9

        def form(u, v, k):
            return ufl.min_value(k, cap) * u.dx(0) * v.dx(0) * ufl.dx

        problem = lo.Problem(domain, lo.ModeField([1.0]), beta=1.0, target=0.0, form=form)
        event = {"p": lambda s: ufl.conditional(s.state > bound, 1, 0) * ufl.dx}
        quantities = {"u": lo.Quantity("state", at=[0.5])} if where == "form" else event
        return lo.expectation(problem, quantities, METHOD, control=8.0, store=store)

    first = run(2.0, tmp_path)
    if old:
        as_in_release_1(tmp_path)
    second = run(4.0, tmp_path)
    assert second.mean == run(4.0, None).mean != first.mean
    assert (second.reused, run(2.0, tmp_path).reused) == (0, 300)
