"""A random mesh is read back as written. A cut or damaged file gives all cells or is refused."""

import sys
from contextlib import suppress
from pathlib import Path

import dolfinx
import pytest
from helpers import ROOT, python
from hypothesis import given, settings, strategies as st
from mesh_samples import HDF5_WRITERS, PLAIN_WRITERS, samples, shapes

import lognormal_ocp as lo

DAMAGES = {b"\x7f": 1, b"\xff\xff\xff\x7f": 4, b"x": 1, b"-": 1, b"99999999999": 0}
"""The bytes that are put into a file, each with the number of bytes that they replace.

None of them can turn a cell into another valid cell, which no reader could notice.
"""
each_format = pytest.mark.parametrize("name", PLAIN_WRITERS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("meshes")


def groups_of(domain):
    """Returns a domain's groups in the form of `Sample.groups`."""
    mesh, groups = domain.mesh, {}
    mesh.topology.create_connectivity(1, 2)
    mesh.topology.create_connectivity(2, 2)
    for label, members in domain.regions.members.items():
        nodes = dolfinx.mesh.entities_to_geometry(mesh, label.dim, members)
        groups[int(label.name or label.number)] = shapes(mesh.geometry.x, nodes)
    return groups


@each_format
@pytest.mark.filterwarnings("error::UserWarning")
@settings(max_examples=8)
@given(sample=samples(), from_windows=st.booleans())
def test_a_mesh_is_read_back(folder, name, sample, from_windows):
    PLAIN_WRITERS[name](path := folder / name, sample)
    if from_windows and name.startswith("text"):
        content = b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n")
        (path := folder / name.upper()).write_bytes(content)
    domain = lo.Domain.read(path)
    assert (domain.cells, groups_of(domain)) == (len(sample.cells), sample.groups)


@each_format
@settings(max_examples=6)
@given(sample=samples(), offset=st.integers(0, 36))
def test_a_cut_file_gives_all_cells_or_none(folder, name, sample, offset):
    PLAIN_WRITERS[name](path := folder / name, sample)
    content = path.read_bytes()
    for end in range(len(content) - offset, 0, -37):
        path.write_bytes(content[:end])
        with suppress(lo.InputError):
            assert lo.Domain.read(path).cells == len(sample.cells)


@each_format
@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=15)
@given(sample=samples(), place=st.integers(0, 10**6), damage=st.sampled_from(list(DAMAGES)))
def test_a_damaged_file_gives_all_cells_or_none(folder, name, sample, place, damage):
    PLAIN_WRITERS[name](path := folder / name, sample)
    content = path.read_bytes()
    for step in range(5):
        at = (place + step * 211) % len(content)
        path.write_bytes(content[:at] + damage + content[at + DAMAGES[damage] :])
        with suppress(lo.InputError):
            assert lo.Domain.read(path).cells == len(sample.cells)


def test_hdf5_and_netcdf_files_are_read_back_without_loading_their_libraries(tmp_path):
    env = {"MPI4PY_RC_INITIALIZE": "0", "PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    python(Path(__file__).with_name("hdf5_round_trips.py"), tmp_path, env=env, cwd=tmp_path)
    first, *others = (groups_of(lo.Domain.read(tmp_path / name)) for name in HDF5_WRITERS)
    assert 7 in first and others == [first, first]
    assert not {"h5py", "netCDF4"} & set(sys.modules)
