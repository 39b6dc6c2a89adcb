"""Interpolation from a coarse mesh to a finer one reproduces the coarse functions."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import lognormal_ocp as lo
from lognormal_ocp.pde.points import Points
from lognormal_ocp.pde.space import Space
from lognormal_ocp.pde.transfer import interpolation


def stretched(cell):
    if cell == "interval":
        grid = mesh.create_unit_interval(MPI.COMM_SELF, 3)
    elif cell in ("triangle", "quadrilateral"):
        grid = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, mesh.CellType[cell])
    else:
        grid = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, mesh.CellType[cell])
    grid.geometry.x[:, 0] = 6e5 + 1000 * grid.geometry.x[:, 0] ** 2 * (1 + grid.geometry.x[:, 1])
    return lo.Domain(grid)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_interpolation_to_a_refined_mesh_keeps_any_coarse_function(cell, degree):
    domain = stretched(cell)
    coarse, fine = Space(domain, degree), Space(domain.refined(), degree)
    values = np.random.default_rng(0).standard_normal(coarse.total)
    lifted, points = interpolation(coarse, fine) @ values, fine.to_global(fine.sites.x).T
    for entry in range(0, fine.total, fine.total // 7):
        expected = Points(coarse).weights(points[entry]) @ values[coarse.numbering]
        assert lifted[entry] == pytest.approx(expected, abs=1e-7)


def test_the_meshes_need_not_be_nested_nor_cover_the_same_domain():
    wider = mesh.create_rectangle(MPI.COMM_SELF, [[-0.05, 0], [1.05, 1]], [11, 7])
    coarse, fine = Space(lo.Domain.unit("square", 4), 2), Space(lo.Domain(wider), 2)
    before, after = (
        space.to_global(space.sites.x[0] * space.sites.x[1]) for space in (coarse, fine)
    )
    assert interpolation(coarse, fine) @ before == pytest.approx(after, abs=1e-12)
