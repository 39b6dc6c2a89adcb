"""A domain's measure, groups, refinement and probes, and the meshes that it refuses."""

import re
import resource
from functools import partial

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from helpers import ROOT, SHARED, needs_shared, python
from mesh_samples import CUBE, with_midpoints

import lognormal_ocp as lo

MEASURES = {
    "skfem_square.msh": 1,
    "skfem_annulus.msh": 0.735267103881,
    "skfem_box.msh": 1,
    "skfem_cylinder_stokes.msh": 48.4504709374,
    "skfem_mixedtriquad.msh": 0.386444076504,
    "petsc_square_bin_physnames.msh": 1,
    "petsc_square_quad.msh": 0.1,
    "petsc_gmsh-3d-binary-64.msh": 1,
    "mfem_quad_ascii.vtu": 9,
    "dolfinx_cooks_tri_mesh.xdmf": 1440,
    "plate_save_all.msh": 2,
    "plate_micrometres.msh": 2e-12,
}
"""The area or volume of each of the outside files."""


def problem_on(domain, **options):
    return lo.Problem(domain, lo.ModeField([0.1]), **{"beta": 1.0, "target": 1.0} | options)


def size_of(measure, domain):
    one = dolfinx.fem.Constant(domain.mesh, 1.0)
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(one * measure))


def probe(domain, at, **options):
    """Returns the probed value of x + 2y, which every finite element space represents exactly."""
    line = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1)))
    line.interpolate(lambda x: x[0] + 2 * x[1])
    problem = problem_on(domain, **options)
    quantities = {"z": lo.Quantity("control", at=at)}
    return lo.expectation(problem, quantities, lo.SparseQuadrature(max_solves=1), control=line).mean


@needs_shared
@pytest.mark.parametrize("name", MEASURES)
def test_files_open_and_refine_with_their_measure(name):
    coarse, fine = (lo.Domain.read(SHARED / "meshes" / name, refine=r) for r in (0, 1))
    assert [coarse.measure, fine.measure] == pytest.approx([MEASURES[name]] * 2, rel=1e-10, abs=0)
    assert fine.cells == coarse.cells * 2**coarse.dimension


@needs_shared
@pytest.mark.parametrize(
    ("name", "measure"),
    [("skfem_quadratic_tri.msh", np.pi / 4), ("skfem_quadratic_sphere_tet.msh", np.pi / 6)],
)
def test_curved_cells_stay_curved(name, measure):
    assert lo.Domain.read(SHARED / "meshes" / name, refine=1).measure == pytest.approx(
        measure, rel=2e-4
    )
    domain = lo.Domain.read(SHARED / "meshes" / name)
    fast, direct = (
        problem_on(domain, degree=2, solver=s).solve([1]).cost for s in ("auto", "direct")
    )
    assert fast == pytest.approx(direct, rel=1e-10)


@needs_shared
@pytest.mark.filterwarnings("ignore:.*may be the boundary")
def test_a_bare_boundary_a_closed_surface_and_an_unknown_group_are_refused():
    with pytest.raises(lo.InputError, match=r"Mesh\.SaveAll"):
        lo.Domain.read(SHARED / "meshes/plate_boundary_only.msh")
    with pytest.raises(lo.InputError, match="closed surface"):
        problem_on(lo.Domain.read(SHARED / "meshes/petsc_surfacesphere_bin.msh"))
    with pytest.raises(lo.InputError, match=r"no group 'wall'.*'Left Wall' \(1\)"):
        problem_on(lo.Domain.read(SHARED / "meshes/plate_save_all.msh"), dirichlet=["wall"])


@pytest.mark.parametrize("refine", [0, 1])
def test_groups_are_found_by_name_and_by_number(refine):
    shape, part = (
        lo.Domain.read(ROOT / "meshes" / f, refine=refine) for f in ("lshape.msh", "bracket.msh")
    )
    assert size_of(shape.ds("notch"), shape) == size_of(shape.ds(4), shape) == pytest.approx(2)
    assert size_of(part.ds("heater"), part) == pytest.approx(1.8)
    aquifer = lo.Domain.read(ROOT / "meshes/aquifer.msh", refine=refine)
    assert size_of(aquifer.dx("site"), aquifer) == pytest.approx(0.15)


@pytest.mark.parametrize(
    ("format_", "binary"), [("gmsh22", False), ("gmsh22", True), ("gmsh", True), ("vtu", True)]
)
def test_other_formats_keep_their_groups(tmp_path, format_, binary):
    source = meshio.read(ROOT / "meshes/lshape.msh", "gmsh")
    path = tmp_path / ("m.vtu" if format_ == "vtu" else "m.msh")
    if format_ == "vtu":
        source.cell_sets = {}
    meshio.write(path, source, format_, binary=binary)
    domain = lo.Domain.read(path)
    assert (domain.measure, size_of(domain.ds(4), domain)) == pytest.approx((3, 2))


def test_the_mesh_tags_of_dolfinx_become_named_groups():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.3)
    mesh.topology.create_connectivity(1, 2)
    domain = lo.Domain(mesh, [dolfinx.mesh.meshtags(mesh, 1, np.sort(left), 7)], {"west": 7})
    assert size_of(domain.ds("west"), domain) == pytest.approx(1.5)


def test_mixed_solids_are_split_so_that_they_fit(tmp_path):
    points = np.vstack([CUBE, [[0.5, 0.5, 2], [2, 0, 0], [2, 0, 1]]])
    cells = [
        ("hexahedron", [range(8)]),
        ("pyramid", [[4, 5, 6, 7, 8]]),
        ("wedge", [[1, 9, 2, 5, 10, 6]]),
    ]
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, cells))
    domain = lo.Domain.read(tmp_path / "m.vtu")
    assert domain.measure == pytest.approx(1 + 1 / 3 + 1 / 2)
    assert size_of(ufl.ds, domain) == pytest.approx(4 + 5**0.5 + 2 + 2**0.5)


@pytest.mark.parametrize("kind", ["hexahedron", "hexahedron20", "quad8"])
def test_hexahedra_and_serendipity_cells_keep_their_measure_when_refined(tmp_path, kind):
    points = with_midpoints(CUBE, "01 12 23 30 45 56 67 74 04 15 26 37")
    nodes = {"hexahedron": range(8), "hexahedron20": range(20), "quad8": [0, 1, 2, 3, 8, 9, 10, 11]}
    points[8, 1] = -0.3  # The edge becomes a parabola, which adds 2/3 of its height to a face.
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, [(kind, [nodes[kind]])]))
    expected = {"hexahedron": 1, "hexahedron20": 1.1, "quad8": 1.2}[kind]
    for refine in (0, 2):
        assert lo.Domain.read(tmp_path / "m.vtu", refine=refine).measure == pytest.approx(expected)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_probes_work_at_any_scale(size):
    domain = lo.Domain(dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [size, size]], [5, 5]))
    for x, y in size * np.array([(0.4, 0.6), (0.3, 0.3), (1, 0.47), (0, 0), (0.123, 0.77)]):
        assert probe(domain, [x, y]) == pytest.approx(x + 2 * y, abs=1e-12 * size)
    with pytest.raises(lo.InputError, match=r"outside the mesh, whose bounding box is \[0, 1"):
        probe(domain, [1.0001 * size, 0])


def test_a_probe_in_the_notch_or_with_too_few_coordinates_is_refused():
    domain = lo.Domain.read(ROOT / "meshes/lshape.msh")
    for at, message in (([1.5, 1.01], "outside"), ([0.5], "needs 2 coordinates")):
        with pytest.raises(lo.InputError, match=message):
            probe(domain, at)


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (CUBE[:4] * [1, 0, 0], [[0, 1, 2]], "no volume"),
        (CUBE[:4] * [1, np.nan, 0], [[0, 1, 2]], "not finite"),
        (CUBE[:4], [[0, 1, 9]], "does not hold"),
    ],
)
def test_broken_meshes_are_refused(tmp_path, points, cells, message):
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, [("triangle", cells)]))
    with pytest.raises(lo.InputError, match=message):
        lo.Domain.read(tmp_path / "m.vtu")


def test_a_piece_without_a_dirichlet_condition_is_refused(tmp_path):
    points = np.vstack([CUBE[:3], CUBE[:3] + np.array([5, 0, 0])])
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, [("triangle", [[0, 1, 2], [3, 4, 5]])]))
    with pytest.raises(lo.InputError, match="every connected piece"):
        problem_on(lo.Domain.read(tmp_path / "m.vtu"), dirichlet=[lambda x: x[0] < 2])


def test_a_closed_surface_is_refused_as_it_has_no_boundary(tmp_path):
    faces = [("triangle", [[0, 1, 3], [0, 1, 4], [0, 3, 4], [1, 3, 4]])]
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(CUBE, faces))
    with pytest.raises(lo.InputError, match="closed surface"):
        problem_on(lo.Domain.read(tmp_path / "m.vtu"))


def test_an_unknown_group_is_refused_with_the_known_ones():
    with pytest.raises(lo.InputError, match=r"no group 'wall'.*'notch' \(4\) of facets"):
        lo.Domain.read(ROOT / "meshes/lshape.msh").ds("wall")


def test_a_submesh_is_refused_with_the_remedy():
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    part = dolfinx.mesh.create_submesh(square, 2, np.arange(4, dtype=np.int32))[0]
    with pytest.raises(lo.InputError, match="create_mesh"):
        lo.Domain(part)


@pytest.mark.parametrize(
    "mesh", ['shape = "square", cells = 2000', f'file = "{ROOT}/meshes/lshape.msh", refine = 6']
)
def test_a_mesh_beyond_ulimit_is_refused_before_it_is_made(tmp_path, mesh):
    case = f'mesh = {{ {mesh} }}\nfield = {{ kind = "expressions", modes = [1] }}\n'
    (path := tmp_path / "case.toml").write_text(case + "problem = { beta = 1, target = 1 }")
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (4 * 10**9,) * 2)
    stderr = python("-m", "lognormal_ocp", "check", path, status=2, preexec_fn=limit)[1]
    message = r"cells need at least [\d.]+ GB on each rank, and ulimit allows 4.0 GB"
    assert re.search(message, stderr)


def test_any_failure_while_rank_0_refines_is_raised_on_every_rank():
    script = """
import os, signal, lognormal_ocp as lo
from lognormal_ocp.mesh import domain
def exhaust_memory(arrays): raise MemoryError("no memory is left")
domain.refine_once = exhaust_memory
coarse = lo.Domain.unit("square", 4, ranks_per_solve=2)
signal.alarm(30)  # This ends a rank that is left waiting.
try: coarse.refined()
except MemoryError as error: os.write(1, f"{error}\\n".encode())
"""
    assert python("-c", script, ranks=2)[0].count("no memory is left") == 2
