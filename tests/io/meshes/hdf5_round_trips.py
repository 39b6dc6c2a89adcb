"""The round trips of the formats that need h5py or netCDF4, as a script for `test_round_trips.py`.

Those libraries cannot be loaded beside PETSc, and a child process for each file would be slow. So
this script runs all cases in one process of its own, in the folder that its argument names.
"""

import sys
from contextlib import suppress
from pathlib import Path

from hypothesis import given, settings, strategies as st
from mesh_samples import HDF5_WRITERS, samples, shapes

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.child import read_here
from lognormal_ocp.io.meshes.choice import format_of


def groups_in(path):
    """Reads a file in this process, and returns its groups in the form of `Sample.groups`."""
    mesh_format = format_of(path)
    contents, groups = read_here(mesh_format.reader, mesh_format.name, path), {}
    for block in contents.blocks:
        for label, rows in block.groups.items():
            cells = shapes(contents.points, block.cells[rows])
            groups[label.number] = sorted(groups.get(label.number, []) + cells)
    return groups


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(samples(), st.integers(1, 600))
def check(sample, lost):
    """Checks that a file is read back, and is read in full or refused without `lost` bytes."""
    for name, write in HDF5_WRITERS.items():
        write(path := Path(sys.argv[1]) / name, sample)
        assert groups_in(path) == sample.groups, name
        data = path.with_suffix(".h5") if path.suffix == ".xdmf" else path
        data.write_bytes(data.read_bytes()[:-lost])
        with suppress(InputError):
            assert groups_in(path) == sample.groups, name
        write(path, sample)  # The parent process reads the last files too.


check()
