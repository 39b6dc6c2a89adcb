"""The variables of a netCDF file. For child processes only: netCDF4 brings its own HDF5."""

from pathlib import Path

import netCDF4
import numpy as np
from numpy.typing import NDArray

from lognormal_ocp.io.meshes.contents import DamageError

PADDING = 2**16


class NetcdfFile:
    """netCDF makes up zeros for what is cut off a classic file, unless it reads from memory.

    There it looks past the end even of whole files. So they are padded in two ways, and a value
    counts only if both give it.
    """

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        ends = [b"\0" * PADDING, b"\1" * PADDING] if content.startswith(b"CDF") else [b""]
        try:
            self._copies = [netCDF4.Dataset("copy", memory=content + end) for end in ends]
        except OSError as error:
            raise DamageError(f"netCDF rejects it: {error.strerror}") from None
        self._file = self._copies[0]
        for copy in self._copies:
            copy.set_auto_chartostring(False)

    def __contains__(self, variable: str) -> bool:
        return variable in self._file.variables

    def size(self, dimension: str) -> int:
        """A dimension that would be empty is left out."""
        return len(self._file.dimensions.get(dimension, ()))

    def attribute(self, name: str, variable: str | None = None) -> str:
        return str(getattr(self._file if variable is None else self._file[variable], name, ""))

    def values(self, variable: str) -> NDArray[np.number]:
        if variable not in self:
            raise DamageError(f"it lacks the variable {variable}")
        try:
            copies = [copy[variable][:] for copy in self._copies]
        except (RuntimeError, OSError, IndexError):
            raise DamageError(f"its variable {variable} cannot be read to its end") from None
        unwritten = copies[0].dtype.kind != "S" and np.ma.is_masked(copies[0])
        if unwritten or len({np.asarray(each).tobytes() for each in copies}) > 1:
            raise DamageError(f"its variable {variable} is incomplete")
        return np.asarray(copies[0])
