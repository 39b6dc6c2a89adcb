from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import lognormal_ocp as lo
from lognormal_ocp.pde.points import Points
from lognormal_ocp.pde.space import Space
from lognormal_ocp.pde.transfer import interpolation


def stretched(kind):
    if kind == "interval":
        made = mesh.create_unit_interval(MPI.COMM_SELF, 3)
    elif kind in ("triangle", "quadrilateral"):
        made = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, mesh.CellType[kind])
    else:
        made = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, mesh.CellType[kind])
    made.geometry.x[:, 0] = 6e5 + 1000 * made.geometry.x[:, 0] ** 2 * (1 + made.geometry.x[:, 1])
    return lo.Domain(made)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_any_coarse_function_is_kept(kind, degree):
    domain = stretched(kind)
    coarse, fine = Space(domain, degree), Space(domain.refined(), degree)
    values = np.random.default_rng(0).standard_normal(coarse.total)
    lifted, points = interpolation(coarse, fine) @ values, fine.to_global(fine.sites.x).T
    for entry in range(0, fine.total, fine.total // 7):
        expected = Points(coarse).weights(points[entry]) @ values[coarse.numbering]
        assert lifted[entry] == pytest.approx(expected, abs=1e-7)


def test_meshes_need_not_be_nested_nor_cover_the_same():
    wider = mesh.create_rectangle(MPI.COMM_SELF, [[-0.05, 0], [1.05, 1]], [11, 7])
    coarse, fine = Space(lo.Domain.unit("square", 4), 2), Space(lo.Domain(wider), 2)
    before, after = (each.to_global(each.sites.x[0] * each.sites.x[1]) for each in (coarse, fine))
    assert interpolation(coarse, fine) @ before == pytest.approx(after, abs=1e-12)
