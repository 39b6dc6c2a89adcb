"""The responses to wells as an integrand, and what follows from them for any rates.

No rate, bound, price, beta or level of a limit enters it, so a store serves all of those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import Array, Fingerprint, Layout, Nodes, Output, generic_node
from lognormal_ocp.pde.integrand import fingerprint, in_blocks, traits_of
from lognormal_ocp.pde.model import Model, Solved
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.wells.model import adapted_rates, gram_matrices


class ResponseIntegrand:
    """A row has each number at u_0 and at every u_w, and then the upper half of the Gram matrix."""

    def __init__(self, model: Model, parts: Sequence[Observable]) -> None:
        self.model = model
        self.discretisation = d = model.discretisation
        count = len(d.wells.names)
        stored = {p.description: p for p in parts if p.rests_on in ("kappa", "state")}
        self.stored = dict(sorted(stored.items()))
        """By their descriptions, so that their names and their order do not matter."""
        sizes = [1, count] * len(stored) + [1, count, count * (count + 1) // 2] * d.has_target
        outputs = [Output(str(i), (size,), is_vector=True) for i, size in enumerate(sizes)]
        self.traits = traits_of(model, Layout(outputs), d.actuators.zero)

    def __call__(self, nodes: Nodes, /) -> Array:
        return in_blocks(self._rows, nodes, self.traits.block)

    def fingerprint(self) -> Fingerprint:
        model, layout = self.model, self.traits.layout
        words = [*map(str, model.identity(False)), "responses", *self.stored]
        return fingerprint(model, words, layout, self(generic_node(self.discretisation.dim) / 2)[0])

    def _rows(self, nodes: Nodes) -> Array:
        responses, columns = self.model.responses(nodes), []
        for part in self.stored.values():
            for number, each in enumerate(responses):
                is_idle = number and part.rests_on == "kappa"
                columns.append(np.zeros(nodes.shape[0]) if is_idle else part.read(each).ravel())
        if self.discretisation.has_target:
            columns += list(
                gram_matrices(self.model, responses)[:, *np.triu_indices(len(responses))].T
            )
        return np.column_stack(columns)


@dataclass(frozen=True)
class Responses:
    """The `rows` of that integrand at some nodes."""

    integrand: ResponseIntegrand
    nodes: Nodes
    rows: Array

    def of(self, part: Observable) -> Array:
        """A row for each node: the number without the wells, and its slope in each rate."""
        start = list(self.integrand.stored).index(part.description) * self._size
        return self.rows[:, start : start + self._size]

    @cached_property
    def grams(self) -> Array:
        grams, (i, j) = (
            np.empty((len(self.rows), self._size, self._size)),
            np.triu_indices(self._size),
        )
        grams[:, i, j] = grams[:, j, i] = self.rows[:, -len(i) :]
        return grams

    def misfits(self, rates: Array) -> tuple[Array, Array]:
        """With their gradients. The `rates` may have a row for each node."""
        x = np.insert(rates, 0, 1, axis=-1)
        images = (self.grams @ x[..., None])[..., 0]
        return np.maximum(np.vecdot(images, x) / 2, 0), images[:, 1:]

    def values(self, parts: Sequence[Observable], rates: Array | None) -> Array:
        """A column for each of the `parts`: under these rates, or else under the adapted ones."""
        d, shape = self.integrand.discretisation, (len(self.rows), self._size - 1)
        rates = adapted_rates(d, self.grams) if rates is None else np.broadcast_to(rates, shape)
        return np.column_stack([each.output.reported(self._value(each, rates)) for each in parts])

    def _value(self, part: Observable, rates: Array) -> Array:
        d = self.integrand.discretisation
        if part.rests_on == "rates":
            without_state = Solved(d, self.nodes, d.actuators.zero, np.empty((len(rates), 0)))
            without_state.rates = rates
            return part.read(without_state)
        if part.rests_on == "cost":
            return (self.misfits(rates)[0] if d.has_target else 0) + d.actuators.cost_of_rates(
                rates
            )
        response = self.of(part)
        return np.asarray(response[:, 0] + np.vecdot(response[:, 1:], rates))

    @property
    def _size(self) -> int:
        return 1 + len(self.integrand.discretisation.wells.names)
