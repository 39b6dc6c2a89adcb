"""The integrand of a PDE on one mesh: it solves at each quadrature node, and reads the quantities.

This joins a `Model` to the `Integrand` protocol of `lognormal_ocp/integrand.py`, which defines
output, summary, sketch and fingerprint. An *observable* is an output with the function that reads
it off a solve. The integrands of `multilevel/` and `wells/` share the functions at the end.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
import ufl

from lognormal_ocp.integrand import Array, Fingerprint, Layout, Nodes, Traits, generic_node
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.quantities.observables import Observable, field_observable
from lognormal_ocp.pde.sketch import sketch
from lognormal_ocp.pde.user_form import UserForm
from lognormal_ocp.runtime.dependency_hashes import stable_dependency_hashes


class QuantityIntegrand:
    """Maps quadrature nodes to the values of some `observables` of a `model`, under one `control`.

    Integrands that differ only in their `purpose` get different entries in a store.
    """

    def __init__(
        self, model: Model, observables: Sequence[Observable], control: Control, purpose: str = ""
    ) -> None:
        self._model = model
        self._observables = observables
        self._control = control
        self._purpose = purpose
        outputs = [observable.output for observable in observables]
        self.traits = traits_of(model, Layout(outputs), control)
        self._sketches = {output.name: sketch(output.gram()) for output in outputs if output.gram}

    def __call__(self, nodes: Nodes, /) -> Array:
        return in_blocks(self._rows, nodes, self.traits.block)

    def fingerprint(self) -> Fingerprint:
        """Returns the fingerprint, from one solve. Stores find runs by it, so it must not change.

        Its numbers include a sketch of the state, which shows changes that no observable does.
        """
        model, d = self._model, self._model.discretisation
        state = Observable(*field_observable(d, "", attrgetter("state")), description="")
        with_state = QuantityIntegrand(model, [*self._observables, state], self._control)
        layout = with_state.traits.layout
        definitions = [observable.definition for observable in self._observables]
        # The one solve is at a fixed y without symmetries. Stored fingerprints have it halved.
        functions, node = list(filter(callable, definitions)), generic_node(d.dim) / 2
        hashes, rows = stable_dependency_hashes(functions, lambda: with_state(node))
        words = [*map(str, model.identity(self._control.is_adapted)), self._purpose]
        words += [observable.description for observable in self._observables]
        for position, output in enumerate(layout.outputs):
            if output.event and not output.via_chaos:
                words.append(f"{position} {output.event}")
        without_hashes = fingerprint(model, words, layout, rows[0], definitions)
        return replace(without_hashes, dependency_hashes=hashes)

    def _rows(self, nodes: Nodes) -> Array:
        """Solves one block of nodes, and returns a row for each: the summary, then the fields."""
        solved = self._model.solve(nodes, self._control)
        summary, fields = [], []
        for observable in self._observables:
            output = observable.output
            values = output.reported(observable.read(solved)).reshape(nodes.shape[0], -1)
            if output.sketch:
                fields.append(values)
                values = np.array([self._sketches[output.name] @ row for row in values])
            summary.append(values)
        return np.hstack(summary + fields)


def fingerprint(
    model: Model, words: list[str], layout: Layout, row: Array, definitions: Sequence[object] = ()
) -> Fingerprint:
    """Returns the fingerprint whose text is the `words`, for an integrand's `row` at one node.

    It includes the digests of the user's forms: the equation's, and any among the `definitions`.
    """
    summary = row[: layout.summary_width]
    # Each number is compared on the scale of its channel's norm, as a sketch's entry may be tiny.
    channel_widths = layout.per_channel(np.ones(len(summary))).astype(int)
    scales = layout.norms(summary).repeat(channel_widths)
    # The keys name UFL's version, since another one may give the same form another signature.
    digests = {
        f"{position}, UFL {ufl.__version__}": form.digest()
        for position, form in enumerate([model.user_form, *definitions])
        if isinstance(form, UserForm)
    }
    # Some modes differ by rounding from those of release 1.0, and `drift` is the relative change
    # that this may cause in the numbers.
    drift = getattr(model.discretisation.expansion.mode, "drift", 0.0)
    return Fingerprint(" ".join(words), summary, scales, digests, drift=drift)


def traits_of(model: Model, layout: Layout, control: Control) -> Traits:
    """Sets up the model's solver, and returns what a method may know of its integrand.

    The expansion's `sizes` are the magnitudes of the field's modes, and `has_seed` says whether the
    last parameter seeds the fine scales. The solver's `plan` gives its accuracy and block size.
    """
    model.set_up(control)
    d, plan = model.discretisation, model.plan
    # If all modes seem to vanish although k is random, their sizes are of no use to a method.
    sizes = d.expansion.sizes if d.expansion.sizes.any() or not d.coefficient.is_random else None
    return Traits(d.dim, layout, sizes, plan.noise, plan.block, d.expansion.has_seed)


def in_blocks(rows_of: Callable[[Nodes], Array], nodes: Nodes, block: int) -> Array:
    """Applies `rows_of` to at most `block` nodes at a time, which bounds a solver's memory."""
    count = nodes.shape[0]
    if count <= block:
        return rows_of(nodes)
    return np.concatenate([rows_of(nodes[i : i + block]) for i in range(0, count, block)])
