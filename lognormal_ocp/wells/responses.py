"""The responses to the wells as an integrand, and the quantities that follow for any rates q.

The state is u = u_0 + sum_w q_w u_w, where the *response* u_w is the state of the well w alone at
the rate 1; see `model.py`. So a quantity P that is affine in the state, such as a head or a flux,
is P(u_0) + sum_w q_w P(u_w). The misfit is x G x / 2, with x = (1, q) and the Gram matrix G of
(u_0 - u_d, u_1, u_2, ...). Groundwater management knows this as the response matrix method.

Only these small arrays are kept for each quadrature node. No rate, bound, price, beta or threshold
of a limit enters them, so a store of responses serves any of those. An *observable* is a quantity
with the function that reads it off a solve, and its `affine_in` says what it is affine in.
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
    """The integrand that is solved and stored for controlled wells.

    A node's row has P(u_0), P(u_1), ... for each stored observable P in turn. If the problem has a
    target, the upper triangle of G follows.
    """

    def __init__(self, model: Model, observables: Sequence[Observable]) -> None:
        self.model, d = model, model.discretisation
        stored = {o.description: o for o in observables if o.affine_in in ("kappa", "state")}
        self.stored = dict(sorted(stored.items()))
        """The observables by description, so that a store ignores their names and their order."""
        wells = len(d.wells.names)
        # Each part of a row has one error, as a norm: P(u_0), then all P(u_w) together. G has three
        # parts: its first entry, the remainder of its first row, and the wells' own triangle.
        gram_sizes = [1, wells, wells * (wells + 1) // 2] if d.has_target else []
        sizes = [1, wells] * len(stored) + gram_sizes
        outputs = [Output(str(i), (size,), is_vector=True) for i, size in enumerate(sizes)]
        self.traits = traits_of(model, Layout(outputs), d.actuators.zero)

    def __call__(self, nodes: Nodes, /) -> Array:
        return in_blocks(self._rows, nodes, self.traits.block)

    def fingerprint(self) -> Fingerprint:
        """Returns the words and the values at one node by which a store recognises the problem."""
        words = [*map(str, self.model.identity(False)), "responses", *self.stored]
        row = self(generic_node(self.model.discretisation.dim) / 2)[0]
        return fingerprint(self.model, words, self.traits.layout, row)

    def _rows(self, nodes: Nodes) -> Array:
        responses, columns = self.model.responses(nodes), []
        for observable in self.stored.values():
            if observable.affine_in == "kappa":  # No well changes the field.
                columns.append(observable.read(responses[0]).ravel())
                columns.append(np.zeros((nodes.shape[0], len(responses) - 1)))
            else:
                columns += [observable.read(response).ravel() for response in responses]
        if self.model.discretisation.has_target:
            grams = gram_matrices(self.model, responses)
            columns += list(grams[:, *np.triu_indices(len(responses))].T)
        return np.column_stack(columns)


@dataclass(frozen=True)
class Responses:
    """The `rows` of a `ResponseIntegrand` at some `nodes`, and what follows from them."""

    integrand: ResponseIntegrand
    nodes: Nodes
    rows: Array

    def of(self, observable: Observable) -> Array:
        """Returns P(u_0), P(u_1), ... for a stored observable, in the shape (nodes, 1 + wells)."""
        start = list(self.integrand.stored).index(observable.description) * self._size
        return self.rows[:, start : start + self._size]

    @cached_property
    def grams(self) -> Array:
        """The Gram matrices G, in the shape (nodes, 1 + wells, 1 + wells)."""
        grams = np.empty((len(self.rows), self._size, self._size))
        i, j = np.triu_indices(self._size)
        grams[:, i, j] = grams[:, j, i] = self.rows[:, -len(i) :]
        return grams

    def misfits(self, rates: Array) -> tuple[Array, Array]:
        """Returns each node's misfit, and its gradient in the shape (nodes, wells).

        The `rates` are one vector for all nodes, or have a row for each.
        """
        x = np.insert(rates, 0, 1, axis=-1)
        Gx = (self.grams @ x[..., None])[..., 0]
        return np.maximum(np.vecdot(Gx, x) / 2, 0), Gx[:, 1:]

    def values(self, observables: Sequence[Observable], rates: Array | None) -> Array:
        """Returns a column for each observable. Without `rates`, each node takes its best ones."""
        d, shape = self.integrand.model.discretisation, (len(self.rows), self._size - 1)
        rates = adapted_rates(d, self.grams) if rates is None else np.broadcast_to(rates, shape)
        return np.column_stack([o.output.reported(self._value(o, rates)) for o in observables])

    def _value(self, observable: Observable, rates: Array) -> Array:
        """Returns the observable at each node, under that node's row of `rates`."""
        d = self.integrand.model.discretisation
        if observable.affine_in == "rates":
            # Such a quantity reads only the rates, so an empty state will do.
            without_state = Solved(d, self.nodes, d.actuators.zero, np.empty((len(rates), 0)))
            without_state.rates = rates
            return observable.read(without_state)
        if observable.affine_in == "cost":
            misfits = self.misfits(rates)[0] if d.has_target else 0
            return misfits + d.actuators.cost_of_rates(rates)
        response = self.of(observable)
        return np.asarray(response[:, 0] + np.vecdot(response[:, 1:], rates))

    @property
    def _size(self) -> int:
        """The number of states u_0, u_1, ... at each node."""
        return 1 + len(self.integrand.model.discretisation.wells.names)
