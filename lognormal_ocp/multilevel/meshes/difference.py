"""The integrand of one level: the quantities on its mesh, less those on the mesh before.

`hierarchy.py` builds it, and `correction.py` integrates it. Each *output* Q, which is a named part
of the value, is integrated twice:

- For its first moment, as Q itself. For an event, that is 1 or 0.
- For its second moment, as (Q - c)^2 about a typical value c, its *centre*. An event needs no
  second moment, and has the smooth value that decides it in this place.

A node's row starts with its *summary*, the small part that steers the method. That has the changes
from the mesh before for all first moments, and then those for all second moments. Last come the
values on this mesh of the scalars whose distribution is needed, for quantiles or an event. A field
has a *sketch* in the summary, a few numbers with nearly its norm, and follows in full behind it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Fingerprint, Layout, Nodes, Output, generic_node
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.integrand import QuantityIntegrand, in_blocks, traits_of
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.pde.sketch import sketch
from lognormal_ocp.pde.transfer import interpolation

TYPICAL_NODE_SCALE = 1.35
"""This factor gives the entries of `generic_node` the mean square 1, like those of a sample."""
SECOND_MOMENT_OFFSET = 4
"""This times a squared size is added, so that squares steer a sparse rule no more than means do."""
SPLIT_PAIRS = 8
"""The number of antithetic pairs in `SplitSamples`. The solver takes all 16 nodes side by side."""
RECOVERED_PURPOSE = "with points on macro-elements"
"""These words set stored solves apart from those whose points were interpolated in single cells."""


@dataclass(frozen=True)
class SplitSamples:
    """A level's summaries at a few nodes, from which `interpolation.py` splits its correction.

    Each array has a row for each node. The nodes of the second half are minus those of the first.
    """

    full: Array
    regular: Array
    """The summaries if both meshes interpolate at their points as the coarser level does."""
    is_recovered: bool
    """Whether all points between mesh nodes were interpolated on the cells of a coarser mesh."""


class MeshQuantities:
    """The quantities on one mesh. Each of the `observables` reads one output off a solve."""

    def __init__(self, model: Model, observables: Sequence[Observable], control: Control) -> None:
        self.model, self.observables, self.control = model, observables, control
        self.discretisation = model.discretisation
        self.outputs = [observable.output for observable in observables]
        node = TYPICAL_NODE_SCALE * generic_node(self.discretisation.dim)
        self.typical = self._values(sparse.vstack([node, -node], "csr"))
        """For each output, two rows: its values at a typical node, and at the opposite one."""
        self.centres = [values.mean(axis=0) for values in self.typical]
        """They lie within about a standard deviation of the means, so variances cancel little."""

    def __call__(self, nodes: Nodes) -> list[Array]:
        """Returns the integrands of all first moments, then of all second, with a row per node."""
        first, second = [], []
        for index, values in enumerate(self._values(nodes)):
            output, centre = self.outputs[index], self.centres[index]
            first.append(output.reported(values))
            second.append(values if output.event else (values - centre) ** 2)
        return first + second

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """What a store recognises these quantities by."""
        purpose = RECOVERED_PURPOSE if self.discretisation.points.has_recovered else ""
        return QuantityIntegrand(self.model, self.observables, self.control, purpose).fingerprint()

    def _values(self, nodes: Nodes) -> list[Array]:
        solved = self.model.solve(nodes, self.control)
        return [o.read(solved).reshape(nodes.shape[0], -1) for o in self.observables]


class MeshDifference:
    """The integrand Q_l - Q_(l-1) of one level, or Q_0 if there is no `coarser` level."""

    def __init__(self, fine: MeshQuantities, coarser: "MeshDifference | None") -> None:
        self.fine = fine
        self._coarse = coarser.fine if coarser else None
        self.outputs: Sequence[Output] = fine.outputs
        self.centres: Sequence[Array] = fine.centres
        _check_shapes(coarser.outputs if coarser else self.outputs, self.outputs)
        self.cells = fine.discretisation.space.domain.cells
        self.unknowns = fine.model.plan.size.unknowns
        self._sketches = {o.name: sketch(o.gram()) for o in fine.outputs if o.gram}
        """For each field, the matrix that turns its values into its sketch."""
        self._kept = [i for i, output in enumerate(fine.outputs) if output.needs_distribution]
        """The indices of the outputs whose distribution is needed."""
        self._sources = [*fine.outputs, *fine.outputs, *(fine.outputs[i] for i in self._kept)]
        """For each part of a row, the output that it comes from."""
        parts = [Output(str(i), o.shape, o.sketch, o.gram) for i, o in enumerate(self._sources)]
        self.traits = traits_of(fine.model, Layout(parts), fine.control)
        if coarser:  # A difference has the `noise`, or relative error, of the worse of its terms.
            self.traits = replace(self.traits, noise=max(self.traits.noise, coarser.traits.noise))
        self.scales: Array = coarser.scales if coarser else self._typical_sizes()
        """For each column of the first moments, the size of its quantity on level 0."""
        self.offset = self._offset()
        """It is added to each summary, so that a rule judges a change on its quantity's scale."""
        self.split: SplitSamples | None = None
        """It is set if points of this level, or of the one before, lie between mesh nodes."""

    def __call__(self, nodes: Nodes, /) -> Array:
        return in_blocks(self._rows, nodes, self.traits.block)

    def fingerprint(self) -> Fingerprint:
        """Returns what a store recognises this integrand by. It must never change."""
        fine, coarse = self.fine.fingerprint, self._coarse and self._coarse.fingerprint
        text = f"{fine.text} less {coarse and coarse.text} {self._kept}"
        meshes = [fine, coarse] if coarse else [fine]
        numbers = np.concatenate([*(mesh.numbers for mesh in meshes), self.scales])
        scales = np.concatenate([*(mesh.scales for mesh in meshes), self.scales])
        return replace(fine, text=text, numbers=numbers, scales=scales)

    def sample_split(self, regular: MeshQuantities, is_recovered: bool) -> None:
        """Sets `split`. `regular` is this mesh, with its points interpolated as a level below."""
        assert self._coarse
        d, width = self.fine.discretisation, self.traits.layout.summary_width
        nodes = _antithetic_nodes(d.dim) if d.coefficient.is_random else d.origin
        coarse = self._coarse(nodes)
        changes = [self._changes(quantities(nodes), coarse) for quantities in (self.fine, regular)]
        # Without randomness there is only the node y = 0, whose row stands for all samples.
        samples = [np.broadcast_to(c[:, :width].copy(), (2 * SPLIT_PAIRS, width)) for c in changes]
        self.split = SplitSamples(samples[0], samples[1], is_recovered)

    def prolong(self, output: Output, coarse: Array) -> Array:
        """Interpolates rows of a field from the mesh before to this one. Numbers are kept."""
        if not output.sketch:
            return coarse
        fine = (self._prolongation @ coarse.reshape(-1, self._prolongation.shape[1]).T).T
        if output.of_control and not output.event:
            # A control ends where its region does, and not one coarse cell further.
            fine = fine * self._is_controlled
        return np.asarray(fine.reshape(len(coarse), -1))

    @cached_property
    def _prolongation(self) -> sparse.csr_array:
        assert self._coarse
        return interpolation(self._coarse.discretisation.space, self.fine.discretisation.space)

    @cached_property
    def _is_controlled(self) -> Array:
        """For each degree of freedom of this mesh, 1 if the control acts there, and otherwise 0."""
        return self.fine.discretisation.space.to_global(self.fine.discretisation.actuators.acts)

    def _rows(self, nodes: Nodes) -> Array:
        rows = self._changes(self.fine(nodes), self._coarse(nodes) if self._coarse else None)
        rows[:, : len(self.offset)] += self.offset
        return rows

    def _changes(self, fine: list[Array], coarse: list[Array] | None) -> Array:
        """Returns the rows without their offset, from the values of both meshes' quantities."""
        # `fine` has all first moments and then all second, which for events are the smooth values.
        kept = [fine[i + len(self.outputs) if self.outputs[i].event else i] for i in self._kept]
        if coarse:
            triples = zip(self._sources, fine, coarse, strict=False)
            fine = [new - self.prolong(output, old) for output, new, old in triples]
        parts = list(zip(self._sources, fine + kept, strict=True))
        summaries = [self._summary(output, values) for output, values in parts]
        return np.hstack([*summaries, *(values for output, values in parts if output.sketch)])

    def _summary(self, output: Output, values: Array) -> Array:
        if not output.sketch:
            return values
        return np.array([self._sketches[output.name] @ row for row in values])

    def _typical_sizes(self) -> Array:
        """Returns each column's root mean square at the typical nodes. A sketch has one for all."""
        sizes = []
        for output, values in zip(self.outputs, self.fine.typical, strict=True):
            squares = np.mean(self._summary(output, values) ** 2, axis=0)
            sizes.append(np.full(output.sketch, squares.mean()) if output.sketch else squares)
        return np.asarray(np.sqrt(np.concatenate(sizes)))

    def _offset(self) -> Array:
        """Returns the constant for each column of the summary, from the size of its quantity.

        A first moment gets none on level 0, which has that size already, and none for an event.
        """
        widths = [output.sketch or int(np.prod(output.shape)) for output in self.outputs]
        is_event = np.repeat([bool(output.event) for output in self.outputs], widths)
        first = np.where(is_event | (self._coarse is None), 0, self.scales)
        second = np.where(is_event, self.scales, SECOND_MOMENT_OFFSET * self.scales**2)
        return np.concatenate([first, second, np.zeros(len(self._kept))])


def _antithetic_nodes(dim: int) -> Nodes:
    """Returns normal samples and their negatives, scaled to give each parameter the variance 1."""
    nodes = np.random.default_rng(0).standard_normal((SPLIT_PAIRS, dim))
    nodes /= np.sqrt(np.mean(nodes**2, axis=0))
    return sparse.csr_array(np.vstack([nodes, -nodes]))


def _check_shapes(coarse: Sequence[Output], fine: Sequence[Output]) -> None:
    """Checks that the outputs of two meshes can be subtracted from each other."""
    if [output.name for output in coarse] != [output.name for output in fine]:
        raise InputError("quantities: every level needs the same names, in the same order")
    for old, new in zip(coarse, fine, strict=True):
        if old.sketch != new.sketch or (not new.sketch and old.shape != new.shape):
            raise InputError(
                f"quantities.{new.name}: has the shape {old.shape} on one mesh and {new.shape} on "
                "the next; a multilevel run needs one shape, or a value for each of state.x.array"
            )
