"""Reads the variables of a netCDF file for the Exodus reader, and checks that they are complete.

netCDF4 brings its own build of HDF5, which crashes beside PETSc's. So this module may be imported
only in a child process (see `io/meshes/child.py`).
"""

from pathlib import Path

import netCDF4
import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.io.meshes.contents import DamageError

NETCDF_PADDING_BYTES = 2**16
"""The number of bytes appended to a classic file, as `NetcdfFile` explains. A heuristic."""


class NetcdfFile:
    """A netCDF file that refuses to return values that were cut off.

    If a file in the classic format (it begins with "CDF") is cut short, the library makes up zeros
    for the missing part, unless it reads from memory. From memory, however, it reads past the end
    even of a complete file, which therefore needs padding. So we open two copies, padded with
    different bytes, and accept a variable only if it is the same in both.
    """

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        fillers = [b"\0", b"\1"] if content.startswith(b"CDF") else [b""]
        padded = [content + filler * NETCDF_PADDING_BYTES for filler in fillers]
        try:
            self._copies = [netCDF4.Dataset("copy", memory=memory) for memory in padded]
        except OSError as error:
            raise DamageError(f"netCDF rejects it: {error.strerror}") from None
        self._file = self._copies[0]
        for copy in self._copies:
            copy.set_auto_chartostring(False)

    def __contains__(self, variable: str) -> bool:
        return variable in self._file.variables

    def size(self, dimension: str) -> int:
        """Returns the length of a dimension, or 0 if it is absent, as empty ones are left out."""
        return len(self._file.dimensions.get(dimension, ()))

    def attribute(self, name: str, variable: str | None = None) -> str:
        """Returns an attribute of a variable, or by default of the file, or "" if it is absent."""
        return str(getattr(self._file if variable is None else self._file[variable], name, ""))

    def values(self, variable: str) -> NDArray[np.number]:
        """Returns the array of a variable, which must exist and be completely written."""
        if variable not in self:
            raise DamageError(f"it lacks the variable {variable}")
        try:
            arrays = [copy[variable][:] for copy in self._copies]
        except (RuntimeError, OSError, IndexError):
            raise DamageError(f"its variable {variable} cannot be read to its end") from None
        # netCDF4 masks the entries that were never written. In names, those are only padding.
        has_gaps = arrays[0].dtype.kind != "S" and np.ma.is_masked(arrays[0])
        if has_gaps or len({np.asarray(array).tobytes() for array in arrays}) > 1:
            raise DamageError(f"its variable {variable} is incomplete")
        return np.asarray(arrays[0])
