"""Groups of facets that come from a second file."""

import hashlib
import json
import re

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from mesh_samples import SQUARE, describe, xdmf_file, xdmf_grid

import lognormal_ocp as lo
from lognormal_ocp.case.building import Job
from lognormal_ocp.case.reading import parse_case

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HALVES = [("triangle", [[0, 1, 2], [0, 2, 3]])]


def write_facets(path, points, lines, tags):
    path.write_text(xdmf_file(xdmf_grid(points, lines, "Polyline", tags)))
    return path


def test_facets_from_a_second_file_are_found_by_their_place(tmp_path):
    meshio.write(mesh := tmp_path / "m.vtu", meshio.Mesh(SQUARE, HALVES))
    facets = write_facets(tmp_path / "f.xdmf", SQUARE[:0:-1], [[0, 1], [1, 2]], [5, 6])
    domain = lo.Domain.read(mesh, facets=facets, refine=1)
    assert describe(domain)[2] == {5: (2, 0, 1), 6: (2, 1, 1)}
    top = domain.regions.locate(1, lambda x: x[1] == 1)
    assert np.array_equal(domain.regions.find("ds", 5, [1]).entities, top)
    for other, cause in [
        (write_facets(tmp_path / "far.xdmf", 2 * SQUARE, [[0, 1]], [5]), "do not lie on the mesh"),
        (write_facets(tmp_path / "across.xdmf", SQUARE, [[1, 3]], [5]), "do not lie on the mesh"),
        (mesh, "no groups of facets"),
        (tmp_path / "gone.vtu", "there is no mesh file"),
    ]:
        with pytest.raises(lo.InputError, match=f"^facets: .*{cause}"):
            lo.Domain.read(mesh, facets=other)


def test_facets_that_dolfinx_saved_without_their_mesh_are_read(tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    left = np.sort(dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] == 0))
    mesh.topology.create_connectivity(1, 2)
    text = dolfinx.io.XDMFFile.Encoding.ASCII
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "m.xdmf", "w", text) as file:
        file.write_mesh(mesh)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "f.xdmf", "w", text) as file:
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, left, 7), mesh.geometry)
    domain = lo.Domain.read(tmp_path / "m.xdmf", facets=tmp_path / "f.xdmf")
    expected = domain.regions.locate(1, lambda x: x[0] == 0)
    assert np.array_equal(domain.regions.find("ds", 7, [1]).entities, expected)


def test_the_content_of_the_facet_file_is_part_of_what_identifies_a_case(tmp_path):
    def job(mesh):
        tables = 'field = { kind = "expressions", modes = [1] }\n'
        tables += "problem = { beta = 1, target = 1 }"
        return Job(parse_case(f"mesh = {{ {mesh} }}\n{tables}"), tmp_path)

    meshio.write(tmp_path / "m.vtu", meshio.Mesh(SQUARE, HALVES))
    facets = write_facets(tmp_path / "f.xdmf", SQUARE, [[0, 1]], [5])
    plain = job('file = "m.vtu", refine = 1')
    tagged = job('file = "m.vtu", refine = 1, facets = "f.xdmf"')
    assert tagged.problem.domain.groups == ["5 of facets"]
    without, with_facets = (json.loads(case.origin())[0] for case in (plain, tagged))
    assert set(without) == {"mesh", "field", "problem", "file"}
    assert with_facets == without | {"facets": hashlib.sha256(facets.read_bytes()).hexdigest()}
    with pytest.raises(lo.InputError, match=re.escape("mesh.facets: needs file")):
        job('shape = "square", cells = 2, facets = "f.xdmf"')
