"""Reads arrays from HDF5 files for the MED and XDMF readers, and checks that they are complete.

h5py crashes in a process that has loaded PETSc's build of HDF5, so this module may be imported only
in a child process (see `io/meshes/child.py`).
"""

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.text import check_count


def open_hdf5(path: Path) -> h5py.File:
    """Opens a file for reading."""
    # This raises PermissionError for a forbidden file, which h5py reports like a damaged one.
    path.open("rb").close()
    try:
        return h5py.File(path, "r")
    except OSError as error:
        raise DamageError(f"HDF5 rejects {path.name}: {error}") from None


def member(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset:
    """Returns a member of an HDF5 group that the format requires."""
    if name not in group:
        raise DamageError(f"{Path(group.file.filename).name} lacks {name}")
    return group[name]


def read_dataset(group: h5py.Group, name: str, size: int) -> NDArray[np.number]:
    """Returns a dataset, which must hold `size` numbers."""
    dataset = member(group, name)
    check_count(f"numbers in {dataset.name}", dataset.size, size)
    check_written(dataset)
    return np.asarray(dataset[()])


def check_written(dataset: h5py.Dataset) -> None:
    """Refuses a dataset with parts that were never written or are lost. HDF5 reads those as 0."""
    if not dataset.size or dataset.is_virtual:
        return
    if dataset.chunks is None:
        has_gaps = not dataset.id.get_storage_size()
    else:
        expected_chunks = np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
        has_gaps = dataset.id.get_num_chunks() < expected_chunks
    if has_gaps:
        raise DamageError(f"{dataset.name} was not written to its end")
