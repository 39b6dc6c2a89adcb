"""A UFL form that the user wrote, as the equation or as a quantity.

Such a form may contain Constants and Functions whose values the user can change at any time. A
model has to notice that in order to assemble again, and a store in order not to reuse old solves.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
import ufl

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.space import Function


class UserForm:
    """Watches a `form`, apart from the `placeholders` in it, such as k, which the package fills."""

    def __init__(self, form: ufl.Form, placeholders: Sequence[object]) -> None:
        self.form = form
        skipped = set(map(id, placeholders))
        self._constants = [c for c in form.constants() if id(c) not in skipped]
        self._functions = [f for f in form.coefficients() if id(f) not in skipped]
        self.has_data = bool(self._constants or self._functions)
        """Whether the form has any Constants or Functions of the user's."""
        self._last_values = self._values()

    def changed(self) -> bool:
        """Returns whether the user's data have changed on this rank since the last call."""
        previous, self._last_values = self._last_values, self._values()
        return not np.array_equal(previous, self._last_values, equal_nan=True)

    def digest(self) -> str:
        """Returns a hash of the form and of its data, which is the same on any number of ranks.

        It leaves out subdomain ids, which depend on the order in which groups got their measures.
        """
        integrals = [term.reconstruct(subdomain_id="everywhere") for term in self.form.integrals()]
        words = sorted(ufl.Form([integral]).signature() for integral in integrals)
        words += [str(np.ravel(constant.value).tolist()) for constant in self._constants]
        words += [_moments(function) for function in self._functions]
        return hashlib.sha256(" ".join(words).encode()).hexdigest()

    def _values(self) -> Array:
        arrays = [c.value for c in self._constants] + [f.x.array for f in self._functions]
        return np.concatenate([np.empty(0), *map(np.ravel, arrays)])


def _moments(function: Function) -> str:
    """Returns the sums of a function's positive values, negative values and squares, as text.

    They have nine digits, since the partition of the mesh changes the last ones.
    """
    space = function.function_space
    owned = function.x.array[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]
    sums = np.array([math.fsum(terms) for terms in (owned.clip(0), (-owned).clip(0), owned**2)])
    return " ".join(f"{total:.9g}" for total in space.mesh.comm.allreduce(sums))
