"""A form that the user wrote, with the Constants and Functions that they may change at any time."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
import ufl

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.space import Function


class UserForm:
    def __init__(self, form: ufl.Form, ours: Sequence[object]) -> None:
        """`ours` are the parts of the form that the package fills."""
        self.form, skipped = form, set(map(id, ours))
        self._constants = [each for each in form.constants() if id(each) not in skipped]
        self._functions = [each for each in form.coefficients() if id(each) not in skipped]
        self.has_data = bool(self._constants or self._functions)
        self._last = self._numbers()

    def changed(self) -> bool:
        """On this rank, since the last call."""
        before, self._last = self._last, self._numbers()
        return not np.array_equal(before, self._last, equal_nan=True)

    def digest(self) -> str:
        """The same on any number of ranks, and in whichever order groups got their measures."""
        unnumbered = [each.reconstruct(subdomain_id="everywhere") for each in self.form.integrals()]
        words = sorted(ufl.Form([each]).signature() for each in unnumbered)
        words += [str(np.ravel(each.value).tolist()) for each in self._constants]
        words += [_moments(each) for each in self._functions]
        return hashlib.sha256(" ".join(words).encode()).hexdigest()

    def _numbers(self) -> Array:
        parts = [each.value for each in self._constants] + [f.x.array for f in self._functions]
        return np.concatenate([np.empty(0), *map(np.ravel, parts)])


def _moments(function: Function) -> str:
    """Sums that no partition changes but in digits that are left out."""
    space = function.function_space
    owned = function.x.array[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]
    parts = np.array([math.fsum(each) for each in (owned.clip(0), (-owned).clip(0), owned**2)])
    return " ".join(f"{each:.9g}" for each in space.mesh.comm.allreduce(parts))
