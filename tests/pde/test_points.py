"""Points as users give them: rounded, or without the height of the surface that they lie on."""

from mpi4py import MPI

import numpy as np
import pytest
from basix.ufl import element
from dolfinx import mesh

import lognormal_ocp as lo

ORIGIN = np.array([512_000.0, 5_403_000.0])
TURN = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])


def mapped_square(place, cell="triangle", degree=1):
    """Returns the unit square's mesh, with each point x moved to place(x)."""
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4, mesh.CellType[cell]).geometry
    points = np.array([place(x) for x in square.x[:, :2]])
    shape = element("Lagrange", cell, degree, shape=(points.shape[1],))
    return mesh.create_mesh(MPI.COMM_SELF, square.dofmaps[0].astype(np.int64), shape, points)


def head_at(cells, at, exact):
    """Returns the state at a point, for Dirichlet values `exact` that also solve the problem."""
    problem = lo.Problem(cells, lo.ModeField([]), dirichlet={(lambda x: x[0] < np.inf): exact})
    return lo.expectation(problem, {"u": lo.Quantity("state", at=at)}, lo.MonteCarlo()).mean


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("side", [2, 800])
def test_a_probe_on_a_slanted_boundary_may_be_rounded_to_millimetres(cell, side):
    cells = mapped_square(lambda x: ORIGIN + side * TURN @ x, cell)
    for along in np.random.default_rng(0).random(6):
        exact = ORIGIN + side * TURN @ [along, 0]
        head = head_at(cells, exact.round(3), lambda x: x[0] - ORIGIN[0])
        assert head == pytest.approx(exact[0] - ORIGIN[0], abs=1e-3)


@pytest.mark.parametrize(("local", "distance"), [([300, -0.25], "0.25"), ([-3e3, -4e3], r"5e\+03")])
def test_a_point_outside_is_refused_with_its_distance(local, distance):
    cells = mapped_square(lambda x: ORIGIN + 800 * TURN @ x)
    with pytest.raises(lo.InputError, match=f"outside the mesh.*distance of {distance} "):
        head_at(cells, ORIGIN + TURN @ local, 0.0)


def test_a_point_with_few_digits_is_not_moved_in_from_far_outside():
    for at in [1.1, 0.5], [1.001, 0.5]:
        with pytest.raises(lo.InputError, match="outside the mesh"):
            head_at(lo.Domain.unit("square", 4), at, 0.0)


@pytest.mark.parametrize("slope", [0, 0.3])
def test_x_and_y_are_enough_on_a_surface(slope):
    cells = mapped_square(lambda x: [*x, 100 + slope * x[0]])
    assert head_at(cells, [0.3, 0.6], lambda x: x[1] + x[2]) == pytest.approx(100.6 + 0.3 * slope)
    with pytest.raises(lo.InputError, match=r"distance of (100|95\.9|99\.9|100\.) "):
        head_at(cells, [0.3, 0.6, 0], 0.0)


def test_a_table_of_wells_needs_no_height_on_a_terrain():
    cells = mapped_square(lambda x: [*x, 100 + 0.3 * x[0]])
    problem = lo.Problem(cells, lo.ModeField([]), wells={"x": [0.4], "y": [0.6], "rate": [1.0]})
    assert problem.model.discretisation.wells.places["1"] == pytest.approx([0.4, 0.6, 100.12])


@pytest.mark.parametrize(
    "place", [lambda x: [abs(x[0] - 0.5), x[1], x[0]], lambda x: [x[0], 0.6, x[1]]]
)
def test_a_folded_or_upright_surface_needs_all_coordinates(place):
    with pytest.raises(lo.InputError, match="needs 3 coordinates"):
        head_at(mapped_square(place), [0.3, 0.6], 0.0)
