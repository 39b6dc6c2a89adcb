"""Tells a function's `x.array` from a result's array, which is as long but in another order."""

from collections.abc import Iterable

import numpy as np

from lognormal_ocp.integrand import Array, Integers

WRONG_ORDER = "is in the order of a function's x.array, not of a result's; pass the function itself"
FEWEST_TO_JUDGE = 12
"""An array in which fewer entries stand out may be smoother in the wrong order by chance."""


def is_local(given: Array, reordered: Array, cell_dofs: Integers, known: Iterable[Array]) -> bool:
    """`reordered` is what `given` becomes if taken for a result's. `known` are local arrays."""
    if _alike(given, reordered):
        return False
    return (
        _belongs_to_dolfinx(given)
        or any(_alike(given, each * (given @ each) / (each @ each)) for each in known if each.any())
        or _is_smoother(given, reordered, cell_dofs)
    )


def _alike(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= 1e-9 * np.abs(a).max())


def _belongs_to_dolfinx(array: Array) -> bool:
    owner: object = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return type(owner).__module__.startswith("nanobind")  # which binds its vectors


def _is_smoother(given: Array, reordered: Array, cell_dofs: Integers) -> bool:
    offsets = (given - np.median(given)) / np.ptp(given)
    standing_out = np.sum(offsets**2) ** 2 / np.sum(offsets**4)
    in_cells = given[cell_dofs], reordered[cell_dofs]
    roughness, otherwise = (each.var(axis=1).mean() / each.var() for each in in_cells)
    # Values along one line of the mesh may fill a patch in the other order.
    return bool(standing_out >= max(FEWEST_TO_JUDGE, len(given) / 8) and roughness < otherwise / 3)
