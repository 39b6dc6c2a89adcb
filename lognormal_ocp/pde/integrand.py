"""The integrand of one mesh: the quantities at each node."""

from collections.abc import Callable, Sequence
from dataclasses import replace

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
    def __init__(
        self, model: Model, parts: Sequence[Observable], control: Control, purpose: str = ""
    ) -> None:
        """Integrands that differ in `purpose` alone get different shelves in a store."""
        self._model, self._parts, self._control, self._purpose = model, parts, control, purpose
        layout = Layout([each.output for each in parts])
        self.traits = traits_of(model, layout, control)
        self._sketches = {each.name: sketch(each.gram()) for each in layout.outputs if each.gram}

    def __call__(self, nodes: Nodes, /) -> Array:
        return in_blocks(self._rows, nodes, self.traits.block)

    def fingerprint(self) -> Fingerprint:
        """By one solve at a generic node. Stored runs are found by it, so it must not change."""
        model = self._model
        state = Observable(
            *field_observable(model.discretisation, "", lambda solved: solved.state), ""
        )
        with_state = QuantityIntegrand(model, [*self._parts, state], self._control)
        layout = with_state.traits.layout
        functions = [each.definition for each in self._parts if callable(each.definition)]
        dependency_hashes, rows = stable_dependency_hashes(
            functions, lambda: with_state(generic_node(model.discretisation.dim) / 2)
        )
        words = [*map(str, model.identity(self._control.is_adapted)), self._purpose]
        words += [each.description for each in self._parts]
        words += [
            f"{place} {each.event}"
            for place, each in enumerate(layout.outputs)
            if each.event and not each.via_chaos
        ]
        definitions = [each.definition for each in self._parts]
        return replace(
            fingerprint(model, words, layout, rows[0], definitions),
            dependency_hashes=dependency_hashes,
        )

    def _rows(self, nodes: Nodes) -> Array:
        solved = self._model.solve(nodes, self._control)
        summary, fields = [], []
        for each in self._parts:
            values = each.output.reported(each.read(solved)).reshape(nodes.shape[0], -1)
            if each.output.sketch:
                fields.append(values)
                values = np.array([self._sketches[each.output.name] @ row for row in values])
            summary.append(values)
        return np.hstack(summary + fields)


def fingerprint(
    model: Model,
    words: list[str],
    layout: Layout,
    row: Array,
    definitions: Sequence[object] = (),
) -> Fingerprint:
    """From the `row` at a generic node, and the `definitions` of the user's own quantities."""
    summary = row[: layout.summary_width]
    # Each number is compared by its channel's norm, as a sketch's entry may be next to zero.
    widths = layout.per_channel(np.ones(len(summary))).astype(int)
    marks = {
        f"{place}, UFL {ufl.__version__}": form.digest()  # signatures may change with UFL
        for place, form in enumerate([model.user_form, *definitions])
        if isinstance(form, UserForm)
    }
    drift = getattr(model.discretisation.expansion.mode, "drift", 0.0)
    scales = layout.norms(summary).repeat(widths)
    return Fingerprint(" ".join(words), summary, scales, marks, drift=drift)


def traits_of(model: Model, layout: Layout, control: Control) -> Traits:
    """Sets up the model's solver, and returns what a method may know of its integrand."""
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
