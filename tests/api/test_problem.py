"""A `Problem` cannot be changed, and `replace` and `refined` give new ones."""

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import ROOT, bump, python

import lognormal_ocp as lo

FIELD = lo.SineField(decay=2, amplitude=0.5, terms=2)
Y = [0.7, -1.2]


def square(field=FIELD, **options):
    return lo.Problem(
        lo.Domain.unit("square", 4), field, **{"beta": 1e-3, "target": bump} | options
    )


@pytest.mark.parametrize("name", ["beta", "target", "mesh", "betta"])
def test_a_change_is_refused_with_a_pointer_to_replace(name):
    with pytest.raises(AttributeError, match=r"problem\.replace\("):
        setattr(square(), name, 1e-6)


def test_later_changes_to_the_arguments_do_not_affect_the_problem():
    dirichlet, slope = {"left": 1.0}, [1.0]
    problem = square(dirichlet=dirichlet, source=lambda x: slope[0] * x[0])
    expected = square(dirichlet={"left": 1.0}, source=lambda x: x[0]).solve(Y).cost
    dirichlet["left"] = 5.0
    assert problem.replace(beta=1e-3).solve(Y).cost == expected
    slope[0] = 5.0
    assert problem.solve(Y).cost == expected


def test_a_subclass_may_have_attributes_of_its_own():
    class Named(lo.Problem):
        def __init__(self, name):
            super().__init__(lo.Domain.unit("interval", 4), FIELD, beta=1.0, target=1.0)
            self.name = name

    assert Named("site").name == "site"


def test_nothing_is_assembled_or_solved_before_it_is_needed(monkeypatch):
    monkeypatch.delattr(dolfinx.fem, "assemble_matrix")
    problem = square(target=None, target_from_control=1.0).refined().replace(beta=1.0)
    with pytest.raises(AttributeError, match="assemble_matrix"):
        problem.solve(Y)


@pytest.mark.parametrize(
    "changes",
    [
        {"beta": 1e-6},
        {"degree": 2, "solver": "direct"},
        {"dirichlet": ["left"], "on": "top"},
        {"field": lo.ModeField([0.1, bump])},
    ],
)
def test_replace_gives_the_problem_with_those_arguments(changes):
    problem = square(source=2.0)
    before = problem.solve(Y).cost
    assert problem.replace(**changes).solve(Y).cost == square(source=2.0, **changes).solve(Y).cost
    assert problem.solve(Y).cost == before


def test_replace_swaps_targets_and_refuses_other_names():
    driven = square().replace(target_from_control=1.0)
    assert driven.solve(Y).cost == square(target=None, target_from_control=1.0).solve(Y).cost
    assert driven.replace(target=bump).solve(Y).cost == square().solve(Y).cost
    with pytest.raises(lo.InputError, match="did you mean 'beta'"):
        driven.replace(betta=1.0)
    with pytest.raises(lo.InputError, match="beta"):
        driven.replace(beta=0)


def test_modes_are_kept_unless_the_mesh_or_the_field_is_another():
    class Counting:
        calls = 0

        def expand(self, domain):
            self.calls += 1
            return FIELD.expand(domain)

    field = Counting()
    problem = square(field).replace(beta=1.0).refined().replace(degree=2)
    assert (problem.field, field.calls) == (field, 1)
    problem.replace(mesh=lo.Domain.unit("square", 3))
    assert field.calls == 2


def test_a_subclass_with_the_first_releases_method_overrides_a_built_in_field():
    class Old(lo.SineField):
        def _expand(self, domain):
            return lo.Expansion(0.0, lambda j: 0.1, [0.1] * 7)

    assert square(Old(decay=2, amplitude=1, terms=2)).dim == 7


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda r: lo.Domain.unit("interval", 4, refine=r), {"dirichlet": {"right": 1.0}}),
        (lambda r: lo.Domain.unit("square", 3, refine=r), {"dirichlet": ["top"], "degree": 2}),
        (lambda r: lo.Domain.unit("cube", 2, refine=r), {"dirichlet": [1, "back"], "on": "top"}),
        (
            lambda r: lo.Domain.read(ROOT / "meshes/aquifer.msh", refine=r),
            {"dirichlet": ["lake"], "on": "wells", "observe": "site"},
        ),
    ],
    ids=["interval", "square", "cube", "file"],
)
def test_a_refined_problem_is_the_problem_on_the_refined_mesh(make, options):
    coarse, fine = (
        lo.Problem(
            make(r), FIELD, beta=1e-3, target_from_control=lambda x: 1 + x[0], source=1.0, **options
        )
        for r in (0, 2 - ("observe" in options))
    )
    refined = coarse.refined() if "observe" in options else coarse.refined().refined()
    assert refined.domain.groups == fine.domain.groups
    assert refined.solve(Y).cost == pytest.approx(fine.solve(Y).cost, rel=1e-9)
    assert coarse.solve(Y).cost != pytest.approx(fine.solve(Y).cost, rel=1e-5)


def test_at_one_y_a_matern_problem_converges_with_the_mesh():
    """The square's modes come in equal pairs, which another decomposition would turn."""
    field = lo.MaternField(std=1, length=0.8, smoothness=2.5, terms=4)
    problem = square(field).refined(2)
    costs = [problem.refined(level).solve([1, -1, 2, 1]).cost for level in range(3)]
    steps = np.diff(costs)
    assert steps[:-1] / steps[1:] == pytest.approx(4, rel=0.1)


def test_what_is_bound_to_the_coarse_mesh_is_refused():
    domain = lo.Domain.unit("square", 4)
    x, top = ufl.SpatialCoordinate(domain.mesh), domain.ds("top")
    problem = lo.Problem(domain, FIELD, beta=1.0, target=1.0)
    for changes in (
        {"target": x[0]},
        {"source": problem.target},
        {"form": lambda u, v, k: k * u * v * ufl.dx + u * v * top},
        {"form": lambda u, v, k: (1 + x[0]) * u * v * ufl.dx(u.ufl_function_space().mesh)},
    ):
        bound = problem.replace(**changes)
        with pytest.raises(lo.InputError, match=f"^{next(iter(changes))}: .* mesh"):
            bound.refined()
    with pytest.raises(lo.InputError, match=r"quantities.loss: .* another mesh"):
        lo.expectation(problem.refined(), {"loss": lambda s: s.state * top}, lo.MonteCarlo())


@pytest.mark.slow
def test_a_shared_mesh_is_refined_and_numpy_quantities_see_all_of_it(standby):
    script = f"""
from mpi4py import MPI
import numpy as np, lognormal_ocp as lo
quantities = {{
    "cost": lo.Quantity("cost"),
    "highest": lambda s: s.state.x.array.max(),
    "square": lambda s: s.state.x.array ** 2,
}}
for make in (
    lambda ranks: lo.Domain.unit("cube", 2, ranks_per_solve=ranks),
    lambda ranks: lo.Domain.read("{ROOT}/meshes/lshape.msh", ranks_per_solve=ranks),
):
    field, results = lo.ModeField([lambda x: x[0]]), []
    for ranks in 1, 2:
        problem = lo.Problem(make(ranks), field, beta=1e-3, target=1.0, dirichlet=[4], degree=2)
        method = lo.SparseQuadrature(max_solves=3)
        results.append(lo.expectation(problem.refined(), quantities, method))
    for name in quantities:
        np.testing.assert_allclose(*(each[name].mean for each in results), rtol=1e-8, atol=1e-12)
print("agreed")
"""
    assert standby.python(script, ranks=2)[0].count("agreed") == 2


@pytest.mark.slow
def test_a_long_loop_over_problems_does_not_run_out_of_mpi_communicators():
    """Python may postpone its own collection for as long as this, and MPICH has only 2048."""
    script = """
import gc, lognormal_ocp as lo
gc.disable()
for cells in range(2, 352):
    problem = lo.Problem(lo.Domain.unit("interval", cells), lo.ModeField([0.5]), source=1.0)
print(problem.domain.cells)
"""
    assert python("-c", script)[0] == "351\n"
