"""Arrays from HDF5 files. For child processes only: h5py crashes beside the HDF5 of PETSc."""

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.io.meshes.contents import DamageError
from lognormal_ocp.io.meshes.parsing.hyperslab import Hyperslab
from lognormal_ocp.io.meshes.parsing.text import check_count


def opened(path: Path) -> h5py.File:
    path.open("rb").close()  # h5py's errors do not tell a forbidden file from a damaged one
    try:
        return h5py.File(path, "r")
    except OSError as error:
        raise DamageError(f"HDF5 rejects {path.name}: {error}") from None


def member(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset:
    if name not in group:
        raise DamageError(f"{Path(group.file.filename).name} lacks {name}")
    return group[name]


def array_in(group: h5py.Group, name: str, size: int) -> NDArray[np.number]:
    dataset = member(group, name)
    check_count(f"numbers in {dataset.name}", dataset.size, size)
    _check_written(dataset)
    return np.asarray(dataset[()])


def stored_array(path: Path, name: str, size: int) -> NDArray[np.number]:
    with opened(path) as file:
        return array_in(file, name, size)


def stored_part(path: Path, name: str, hyperslab: Hyperslab) -> NDArray[np.number]:
    """Reads no more than that part, as the whole may hold many time steps."""
    with opened(path) as file:
        dataset = member(file, name)
        _check_written(dataset)
        return np.asarray(dataset[hyperslab.within(dataset.shape)])


def _check_written(dataset: h5py.Dataset) -> None:
    # HDF5 gives zeros for what was never written, or can no longer be found.
    if dataset.size and not dataset.is_virtual and _has_gaps(dataset):
        raise DamageError(f"{dataset.name} was not written to its end")


def _has_gaps(dataset: h5py.Dataset) -> bool:
    if dataset.chunks is None:
        return not dataset.id.get_storage_size()
    chunks = np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
    return bool(dataset.id.get_num_chunks() < chunks)
