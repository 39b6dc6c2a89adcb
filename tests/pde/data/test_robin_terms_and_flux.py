"""Inflow, leakage, fixed wells and the flux, against closed forms and the water balance."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import lognormal_ocp as lo

DETERMINISTIC, ONCE = lo.ModeField([]), lo.SparseQuadrature(max_solves=1)
ROUGH = lo.SineField(decay=1, amplitude=0.8, terms=4)
SHAPES = ["interval", "square", "cube"]


def middle(x):
    return abs(x[0] - 0.5) < 1e-9


def west(x):
    return x[0] < 0.5 + 1e-9


def values(problem, **quantities):
    result = lo.expectation(problem, quantities, ONCE)
    return [result[name].mean for name in quantities]


def head(problem, x):
    return lo.Quantity("state", at=[x, 0.3, 0.6][: problem.domain.dimension])


def flux(group):
    return lo.Quantity("flux", through=group)


@pytest.mark.parametrize("solver", ["auto", "iterative", "direct"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_creek_inside_takes_what_flows_in_and_anchors_the_state(shape, solver):
    creek = {middle: {"conductance": 4.0, "head": 10.0}}
    data = {"dirichlet": [], "inflow": {"left": 2.0}, "leakage": creek, "solver": solver}
    problem = lo.Problem(lo.Domain.unit(shape, 4), DETERMINISTIC, **data)
    computed = values(
        problem, a=head(problem, 0), b=head(problem, 1), c=flux(middle), d=flux("left")
    )
    assert computed == pytest.approx([11.5, 10.5, -2, 2], rel=1e-9)


def test_a_leaky_aquifer_converges_to_its_closed_form():
    leaky = {lambda x: x[0] > -1: {"conductance": 9.0, "head": lambda x: x[0]}}
    line, errors = lo.Domain.unit("interval", 8), []
    problem = lo.Problem(
        line, DETERMINISTIC, dirichlet={"left": 1, "right": 1}, leakage=leaky, degree=2
    )
    for variant in (problem, problem.refined()):
        computed = values(variant, u=head(variant, 0.5), q=flux("left"))
        errors.append(np.subtract(computed, [0.5 + np.sinh(1.5) / np.sinh(3), 3 / np.tanh(3) - 1]))
    assert np.abs(errors[0]).max() < 1e-4
    assert np.divide(*errors) == pytest.approx(16, rel=0.05)


def test_a_conductance_by_cell_is_not_smeared():
    line = lo.Domain.unit("interval", 4)
    conductance = fem.Function(fem.functionspace(line.mesh, ("DG", 0)))
    conductance.interpolate(lambda x: 3.0 * west(x))
    tables = {lambda x: x[0] > -1: conductance}, {west: 3.0}
    problems = (
        lo.Problem(
            line, DETERMINISTIC, leakage={g: {"conductance": c, "head": 1} for g, c in t.items()}
        )
        for t in tables
    )
    assert np.ptp([values(variant, u=head(variant, 0.75)) for variant in problems]) < 1e-14


@pytest.mark.parametrize(
    ("shape", "degree", "options"),
    [
        ("interval", 2, {"beta": 1e-3, "target": 1.0}),
        ("square", 1, {"beta": 1e-3, "target": 1.0, "on": "top"}),
        ("square", 2, {"solver": "iterative"}),
        ("square", 1, {"solver": "direct", "beta": 1e-3, "target": 1.0}),
        ("cube", 1, {}),
    ],
)
def test_the_water_balance_closes_at_every_node(shape, degree, options):
    domain = lo.Domain.unit(shape, 4)
    dim = domain.dimension
    dirichlet = {"left": 1.0} | ({"bottom": lambda x: 1 + x[0]} if dim > 1 else {})
    leakage = {middle: {"conductance": lambda x: 1 + x[1], "head": 2.0}}
    wells = {"P": lo.Well([0.1] * dim, rate=-3), "D": lo.Well(on=west, rate=0.5)}
    if dim == 3:
        leakage[lambda x: abs(x[0] - 0.75) + abs(x[2] - 1) < 1e-9] = {"conductance": 2, "head": 0}
        wells["screen"] = lo.Well(on=lambda x: abs(x[0] - 0.75) + abs(x[1] - 0.5) < 1e-9, rate=-1)
    data = {"source": {west: 2.0}, "inflow": {"right": lambda x: x[0] + x[1]}, "wells": wells}
    problem = lo.Problem(
        domain, ROUGH, dirichlet=dirichlet, leakage=leakage, degree=degree, **data, **options
    )
    flows = {str(n): flux(group) for n, group in enumerate([*dirichlet, *leakage])}
    flows |= {"z": lo.Quantity("control", integral=True)} if problem.beta else {}
    supplied = sum(problem.model.discretisation.water_budget().values())
    assert supplied == pytest.approx(1 + (1.5 if dim > 1 else 1) - 2.5 - (dim == 3))
    rows = node_values(problem, flows)
    assert rows.std(axis=0).min() > 1e-3
    assert np.abs(rows.sum(axis=1) + supplied).max() < 1e-9


def node_values(problem, quantities):
    runs = []

    class Keeping(lo.Run):
        def propose(self, room):
            runs.append(self)
            return np.random.default_rng(0).standard_normal((8, problem.dim))

        def weights(self):
            return np.full(8, 1 / 8)

        def error(self):
            return self.values.std(axis=0)

    method = type("Method", (), {"max_solves": 8, "tolerance": None, "start": Keeping})()
    lo.expectation(problem, quantities, method)
    return runs[0].values


def test_the_flux_is_exact_on_part_of_the_dirichlet_boundary_and_under_a_users_form():
    square = lo.Domain.unit("square", 4)
    sides = values(lo.Problem(square, DETERMINISTIC, source=1.0), a=flux("left"), b=flux("top"))
    assert sides == pytest.approx([-0.25, -0.25])

    def form(u, v, k):  # not affine in k, so K is assembled at variant node
        return (3 * k**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) - 2 * v) * ufl.dx

    custom = lo.Problem(square, DETERMINISTIC, form=form, dirichlet={"left": 1, "right": 0})
    assert values(custom, a=flux("left"), b=flux("right")) == pytest.approx([2, -4])


def test_a_function_of_x_selects_an_inner_dirichlet_line_and_its_flux():
    square, rain = lo.Domain.unit("square", 4), {"source": 1.0}
    river = lo.Problem(square, DETERMINISTIC, dirichlet={middle: 100}, **rain)
    assert values(river, u=head(river, 0.5), q=flux(middle)) == pytest.approx([100, -1], rel=1e-12)
    assert values(
        lo.Problem(square, DETERMINISTIC, dirichlet=[west], **rain), q=flux(west)
    ) == pytest.approx([-1])


@pytest.mark.parametrize("anchor", ["dirichlet", "leakage"])
def test_a_high_datum_costs_the_flux_no_digits(anchor):
    wall = lo.ModeField(
        [], {lambda x: x[0] > -1: np.log(1e-3), lambda x: abs(x[0] - 0.5) < 0.13: np.log(1e-9)}
    )
    heads, resistance = {"left": 1001, "right": 1000}, 0.75e3 + 0.25e9
    rivers = {
        "leakage": {g: {"conductance": 1, "head": h} for g, h in heads.items()},
        "dirichlet": [],
    }
    data = {"dirichlet": heads} if anchor == "dirichlet" else rivers
    problem = lo.Problem(lo.Domain.unit("square", 48), wall, solver="iterative", **data)
    computed = values(problem, a=flux("left"), b=flux("right"))
    assert computed == pytest.approx([1 / resistance, -1 / resistance], rel=2e-4, abs=0)


def disc(radius, rings):
    angles = [np.linspace(0, 2 * np.pi, 6 * n, endpoint=False) for n in range(1, rings + 1)]
    z = np.concatenate([[0], *(len(a) / 6 / rings * radius * np.exp(1j * a) for a in angles)])
    points, element = np.c_[z.real, z.imag], basix.ufl.element("P", "triangle", 1, shape=(2,))
    cells = Delaunay(points).simplices.astype(np.int64)
    return lo.Domain(mesh.create_mesh(MPI.COMM_SELF, cells, element, points))


def test_a_point_well_in_a_disc_converges_to_thiems_formula():
    rate, transmissivity, radius, errors = -500, 40, 300, []
    distances = np.array([60, 150, 240])
    probes = {str(r): lo.Quantity("state", at=[r, 0]) for r in distances}
    thiem = rate / (2 * np.pi * transmissivity) * np.log(radius / distances)
    for rings in (20, 40):
        field, wells = lo.ModeField([], np.log(transmissivity)), {"P": {"at": [0, 0], "rate": rate}}
        computed = values(lo.Problem(disc(radius, rings), field, wells=wells), **probes)
        errors.append(np.abs(computed / thiem - 1).max())
    assert errors[1] < min(1e-3, errors[0] / 3)


def test_a_probe_at_a_point_well_is_warned_of_where_the_head_has_no_limit():
    for shape, at in (("square", [0.3, 0.4]), ("cube", [0.3, 0.4, 0.2])):
        problem = lo.Problem(
            lo.Domain.unit(shape, 8), DETERMINISTIC, wells={"P": lo.Well(at, rate=1)}
        )
        with pytest.warns(UserWarning, match=r"quantities\.u: lies at the well P, .* the mesh"):
            values(problem, u=lo.Quantity("state", at=at))
        assert values(problem, u=head(problem, 0.7))[0] > 0
    line = lo.Problem(
        lo.Domain.unit("interval", 8), DETERMINISTIC, wells={"P": lo.Well(0.5, rate=4)}
    )
    assert values(line, u=head(line, 0.5), q=lo.Quantity("rate", well="P")) == pytest.approx([1, 4])


def test_an_inflow_that_jumps_is_warned_of():
    inflow = {"right": lambda x: 1.0 * (x[1] > 0.4)}
    with pytest.warns(UserWarning, match="inflow.right: jumps"):
        lo.Problem(lo.Domain.unit("square", 8), DETERMINISTIC, dirichlet=["left"], inflow=inflow)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inflow": {"left": 1.0}}, r"inflow.left: the state is fixed .* dirichlet = \[\]"),
        ({"inflow": 1.0}, "inflow: must be a table"),
        ({"inflow": {"top": 1.0}, "dirichlet": []}, "dirichlet: .* or have leakage"),
        ({"leakage": {middle: {"conductance": 0, "head": 1}}, "dirichlet": []}, "dirichlet: "),
        ({"leakage": {middle: {"conductance": -1, "head": 1}}}, "leakage.middle.conductance: must"),
        ({"leakage": {middle: {"conductance": 1}}}, "leakage.middle.head: is missing"),
        ({"leakage": {middle: {"conductance": 1, "haed": 1}}}, "did you mean 'head'"),
        ({"leakage": {middle: 3.0}}, "leakage.middle: must be a table"),
        ({"wells": {"P": {"at": [2, 2], "rate": 1}}}, "wells.P.at: the point .* is outside"),
        ({"wells": {"P": {"at": [0, 0.3], "rate": 1}}}, "wells.P: the state is fixed"),
        ({"wells": {"P": {"on": "pit", "rate": 1}}}, "wells.P.on: no group 'pit'"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(lo.InputError, match=message):
        lo.Problem(lo.Domain.unit("square", 4), DETERMINISTIC, **options)


def test_a_flux_needs_a_group_that_water_crosses():
    problem = lo.Problem(lo.Domain.unit("square", 4), DETERMINISTIC, dirichlet=["left"])
    with pytest.raises(
        lo.InputError, match=r"quantities\.q\.through: this group is not in dirichlet"
    ):
        values(problem, q=flux("top"))
