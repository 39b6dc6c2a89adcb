"""Data that jump are integrated correctly, and misleading arrays and changed constants noticed."""

import warnings

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import lognormal_ocp as lo
from lognormal_ocp.case.expressions import parse

DETERMINISTIC, ONCE = lo.ModeField([]), lo.MonteCarlo()


def problem(domain, **options):
    return lo.Problem(
        domain, options.pop("field", DETERMINISTIC), **{"beta": 1.0, "target": 0.0} | options
    )


def total_source(domain, source, **options):
    d = problem(domain, source=source, **options).model.discretisation
    return np.sum(d.masses.domain @ d.source.values)


def disc(radius, x, y=0.5):
    return f"((x - {x})^2 + (y - {y})^2 < {radius}^2) / (pi * {radius}^2)"


@pytest.fixture(scope="module")
def square():
    return lo.Domain.unit("square", 20)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("source", "total", "accuracy"),
    [
        (parse("(x > 0.4) * (x < 0.6) * (y >= 0.4) * (y <= 0.6)"), 0.04, 1e-12),
        (parse(disc(0.12, 0.43)), 1, 1e-3),
        (lambda x: np.floor(3 * x[0]) + x[1], 1.5, 1e-4),
        (lambda x: x[0] > 0, 1, 1e-12),
        (parse("(x - 0.371) / abs(x - 0.371)"), 0.258, 1e-3),
    ],
)
def test_a_source_that_jumps_keeps_its_total(square, source, total, accuracy):
    assert total_source(square, source) == pytest.approx(total, rel=accuracy)


def test_a_ufl_source_that_jumps_keeps_its_total(square):
    x, cellwise = ufl.SpatialCoordinate(square.mesh), fem.functionspace(square.mesh, ("DG", 0))
    (well := fem.Function(cellwise)).x.array[7] = 800
    assert total_source(square, well) == pytest.approx(1, rel=1e-12)
    assert total_source(square, ufl.conditional(x[0] < 0.37, 1, 0)) == pytest.approx(0.37, rel=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("slope", [0, 20])
@pytest.mark.slow
def test_a_step_is_found_wherever_it_lies(slope):
    coarse = lo.Domain.unit("square", 8)
    x, place = ufl.SpatialCoordinate(coarse.mesh), fem.Constant(coarse.mesh, 0.0)
    for c in np.arange(0.375, 0.5, 0.005):
        place.value = c
        in_ufl = ufl.conditional(x[0] < place, 1, 0) + slope * (x[1] - 0.5)
        for source in in_ufl, lambda x, c=c: (x[0] < c) + slope * (x[1] - 0.5):
            assert total_source(coarse, source) == pytest.approx(c, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_step_in_ufl_is_found_far_from_the_origin():
    site = mesh.create_rectangle(MPI.COMM_SELF, [[5e5, 56e5], [5e5 + 3, 56e5 + 3]], [30, 30])
    source = ufl.conditional(ufl.SpatialCoordinate(site)[0] < 5e5 + 1.11, 1, 0)
    assert total_source(site, source) == pytest.approx(3.33, rel=1e-4)


@pytest.mark.parametrize("cell_type", ["interval", "quadrilateral", "tetrahedron"])
def test_a_step_keeps_its_total_on_other_cell_types(cell_type):
    grid = {
        "interval": lambda: mesh.create_unit_interval(MPI.COMM_SELF, 6),
        "quadrilateral": lambda: mesh.create_unit_square(
            MPI.COMM_SELF, 6, 2, mesh.CellType[cell_type]
        ),
        "tetrahedron": lambda: mesh.create_unit_cube(MPI.COMM_SELF, 6, 2, 2),
    }[cell_type]()
    assert total_source(grid, lambda x: x[0] < 0.37, degree=2) == pytest.approx(0.37, rel=3e-4)


@pytest.mark.parametrize(
    ("source", "message", "total"),
    [
        (disc(0.01, 0.5), r"smaller than the cells, near \(0\.[45]", 1),
        (disc(0.01, 0.53, 0.51), "smaller than the cells", 1),
        (disc(1e-5, 0.53, 0.51), "cannot see it", 0),
    ],
)
def test_a_source_smaller_than_the_cells_gets_a_warning(square, source, message, total):
    with pytest.warns(UserWarning, match=f"^source: .*{message}"):
        assert total_source(square, parse(source)) == pytest.approx(total, abs=0.03)


@pytest.mark.parametrize(
    "source",
    [
        "abs(x - 0.33)",
        "(x > 0.33) * (x - 0.33)",
        "sqrt(x)",
        "x * (x <= 1)",
        "sin(90 * x * y)",
        "tanh(900*x - 300)",
    ],
)
def test_continuous_data_stay_interpolated(square, source):
    with warnings.catch_warnings(action="error"):
        d = problem(square, source=parse(source)).model.discretisation
    assert np.array_equal(d.source.values, parse(source)(d.space.sites.x))


def test_the_state_and_the_cost_are_exact_for_steps():
    """In 1D the state is exact at the nodes. A step of 1 on (0, a) gives a^2 (1 - x) / 2 beyond."""
    line, step = lo.Domain.unit("interval", 10), parse("x < 0.37")
    for options, control in ({"source": step}, 0.0), ({}, step):
        state = problem(line, **options).solve([0], control=control).state
        x = state.function_space.tabulate_dof_coordinates()[:, 0]
        assert state.x.array[x > 0.37] == pytest.approx(0.37**2 * (1 - x[x > 0.37]) / 2, rel=1e-4)
    assert problem(line, target=step).solve([0], control=0.0).cost == pytest.approx(0.185, rel=1e-4)
    stiff = problem(line, field=lo.ModeField([], 30.0))  # so that the state costs nothing
    assert stiff.solve([0], control=step).cost == pytest.approx(0.185, rel=1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_functionals_see_the_solvers_coefficient(degree):
    line, field = lo.Domain.unit("interval", 10), lo.ModeField([], parse("log(1000) * (x < 0.5)"))
    layers = problem(line, field=field, dirichlet={"left": 1, "right": 0}, degree=degree)
    quantities = {
        "inside": lambda s: -ufl.exp(s.kappa) * s.state.dx(0) * ufl.dx,
        "outlet": lambda s: -ufl.exp(s.kappa) * s.state.dx(0) * line.ds("left"),
        "integral": lo.Quantity("kappa", integral=True),
        "slope": lambda s: s.kappa.dx(0) * ufl.dx,
    }
    result = lo.expectation(layers, quantities, ONCE, control=0.0)
    assert [result[name].mean for name in result] == pytest.approx(
        [2 / 1.001] * 2 + [np.log(1e3) / 2, -np.log(1e3)]
    )


def integral(file, name, cell_type):
    cells = file.cells_dict[cell_type]
    edges = file.points[cells[:, 1:]] - file.points[cells[:, :1]]
    sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / edges.shape[1]
    return sizes @ file.point_data[name][cells].mean(axis=1)


def test_the_control_ends_with_its_region(tmp_path):
    plain = mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
    cells = mesh.locate_entities(plain, 2, lambda x: x[0] < 0.51)
    domain = lo.Domain(plain, [mesh.meshtags(plain, 2, cells, 4)], {"west": 4})
    quantities = {
        "z": lo.Quantity("control"),
        "u": lo.Quantity("state"),
        "pumped": lo.Quantity("control", integral=True),
        "stored": lo.Quantity("state", integral=True),
    }
    wells = problem(domain, target=1.0, on="west")
    result = lo.optimise(wells, quantities | {"own": lambda s: s.control * ufl.dx}, ONCE)
    wells.write(tmp_path / "cells.vtu", result)
    file = meshio.read(tmp_path / "cells.vtu")
    totals = [integral(file, name, "triangle") for name in ("control", "z_mean", "u_mean")]
    assert totals == pytest.approx([result[name].mean for name in ("pumped", "own", "stored")])
    assert np.bincount(file.cell_data["group"][0]).tolist() == [36, 0, 0, 0, 36]
    assert file.cell_data["group_west"][0].sum() == 36

    heater = problem(
        domain, target=1.0, on=lambda x: x[1] > 0.99, dirichlet=[lambda x: x[1] < 0.01]
    )
    heater.write(tmp_path / "facets.vtu", result := lo.expectation(heater, quantities, ONCE))
    file = meshio.read(tmp_path / "facets.vtu")
    totals = [integral(file, "z_mean", cell_type) for cell_type in ("line", "triangle")]
    assert totals == pytest.approx([result["pumped"].mean, 0])


@pytest.mark.parametrize("cells", [3, 20])
def test_an_array_in_a_functions_order_is_refused(cells):
    square = lo.Domain.unit("square", cells)
    wells = problem(square, target=lambda x: x[0], field=lo.ModeField([0.3]))
    adapted = wells.solve([1.0])
    (spike := fem.Function(adapted.control.function_space)).x.array[:5] = range(5)
    arrays = [adapted.control.x.array, 2 * adapted.control.x.array, spike.x.array]
    for array in arrays + [adapted.control.x.array**2] * (cells > 3):
        with pytest.raises(lo.InputError, match=r"^control: .*pass the function itself"):
            wells.solve([1.0], control=array)
    heater = wells.replace(on="top", dirichlet=["bottom"])
    with pytest.raises(lo.InputError, match="pass the function itself"):
        heater.solve([1.0], control=heater.solve([1.0]).control.x.array.copy())
    global_array = wells.model.discretisation.space.to_global(adapted.control.x.array)
    assert wells.solve([1.0], control=global_array).cost == pytest.approx(adapted.cost)
    rough = np.random.default_rng(0).standard_normal(len(global_array))
    assert sorted(wells.function(rough).x.array) == sorted(rough)


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_a_changed_constant_takes_effect(solver):
    line = lo.Domain.unit("interval", 8)
    stiffness, heat = fem.Constant(line.mesh, 1.0), fem.Constant(line.mesh, 8.0)

    def form(u, v, k):
        return (stiffness * k * u.dx(0) * v.dx(0) - heat * v) * ufl.dx

    rod, peak = problem(line, form=form, solver=solver), {"u": lo.Quantity("state", at=[0.5])}
    assert rod.solve([0], control=0.0).state.x.array.max() == pytest.approx(1)
    stiffness.value = 2
    assert rod.solve([0], control=0.0).state.x.array.max() == pytest.approx(0.5)
    heat.value = 48
    assert lo.expectation(rod, peak, ONCE, control=0.0).mean == pytest.approx(3)
