"""What a run returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lognormal_ocp.errors import InputError, suggestion
from lognormal_ocp.integrand import Array, Value
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.quadrature.indices import IndexSets
from lognormal_ocp.quadrature.method import Points, Stopped

type Row = dict[str, Value]
"""One line of a history, by the names of its columns."""


@dataclass(frozen=True)
class Statistics:
    """The statistics of one quantity: floats for a scalar, arrays otherwise.

    `error` estimates the quadrature error of `mean`. It is the half-width of a 95% confidence
    interval for a sampling method, and one number, a norm, for a field.
    """

    mean: Value
    error: Value
    variance: Value
    _chaos: Chaos | None = field(default=None, repr=False)

    @property
    def std(self) -> Value:
        return self.variance**0.5

    @property
    def chaos(self) -> Chaos:
        if self._chaos is None:
            raise InputError('this run built no chaos; use SparseQuadrature(goal="surrogate")')
        return self._chaos


@dataclass(frozen=True)
class Optimisation:
    """A shared control and how it was found."""

    control: Array = field(repr=False)
    objective: float
    gradient_norm: float
    """The L2 norm of the gradient, without the parts that push against an active bound."""
    converged: bool
    pde_solves: int
    history: list[dict[str, float]] = field(repr=False)


@dataclass(frozen=True)
class Result:
    """The statistics of every quantity, by name, and how the run ended.

    With one quantity, `result.mean` is short for `result[name].mean`, and so on.
    """

    quantities: Mapping[str, Statistics]
    solves: int
    reused: int
    stopped: Stopped
    history: list[Row] = field(repr=False)
    seconds: dict[str, float] = field(repr=False)
    optimisation: Optimisation | None = None
    weights: Array = field(default_factory=lambda: np.empty(0), compare=False)
    index_sets: IndexSets | None = field(default=None, compare=False)
    _nodes: Points | None = field(default=None, compare=False)

    @cached_property
    def nodes(self) -> Array:
        """The rule's nodes, of shape (solves, dim). They take 8 bytes an entry once asked for."""
        return (
            np.empty((0, 0)) if self._nodes is None else np.asarray(self._nodes.tocsr().toarray())
        )

    def __getitem__(self, name: str) -> Statistics:
        if name not in self.quantities:
            raise KeyError(f"no quantity {name!r}; {suggestion(str(name), self.quantities)}")
        return self.quantities[name]

    @property
    def _only(self) -> Statistics:
        if len(self.quantities) != 1:
            raise InputError(f"choose a quantity, as in result[{next(iter(self.quantities))!r}]")
        return next(iter(self.quantities.values()))

    @property
    def mean(self) -> Value:
        return self._only.mean

    @property
    def error(self) -> Value:
        return self._only.error

    @property
    def variance(self) -> Value:
        return self._only.variance

    @property
    def std(self) -> Value:
        return self._only.std

    @property
    def chaos(self) -> Chaos:
        return self._only.chaos


def fields_of(result: Result) -> dict[str, Array]:
    """The arrays that belong to the mesh, by their names in a file."""
    fields = {"control": result.optimisation.control} if result.optimisation else {}
    for name, each in result.quantities.items():
        if np.ndim(each.mean) > np.ndim(each.error):
            fields |= {f"{name}_mean": np.asarray(each.mean), f"{name}_std": np.asarray(each.std)}
    return fields
