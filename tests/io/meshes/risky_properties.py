"""The properties of the readers that load h5py or netCDF4, as a program for one child process."""

import sys
from contextlib import suppress
from pathlib import Path

from hypothesis import given, settings, strategies as st
from mesh_samples import RISKY_WRITERS, samples, shapes

from lognormal_ocp.errors import InputError
from lognormal_ocp.io.meshes.child import read_here
from lognormal_ocp.io.meshes.choice import format_of


def groups_in(path):
    chosen = format_of(path)
    contents, groups = read_here(chosen.reader, chosen.title, path), {}
    for block in contents.blocks:
        for label, rows in block.groups.items():
            found = shapes(contents.points, block.cells[rows])
            groups[label.number] = sorted(groups.get(label.number, []) + found)
    return groups


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(samples(), st.integers(1, 600))
def check(sample, lost):
    for name, write in RISKY_WRITERS.items():
        write(path := Path(sys.argv[1]) / name, sample)
        assert groups_in(path) == sample.groups, name
        data = path.with_suffix(".h5") if path.suffix == ".xdmf" else path
        data.write_bytes(data.read_bytes()[:-lost])
        with suppress(InputError):
            assert groups_in(path) == sample.groups, name
        write(path, sample)  # for the parent to read


check()
