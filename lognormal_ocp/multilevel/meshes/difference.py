"""The integrand of one level of a hierarchy: the quantities on its mesh, less those on the last."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError
from lognormal_ocp.fields.lattices.lattice_sum import LANES
from lognormal_ocp.integrand import Array, Fingerprint, Layout, Nodes, Output, generic_node
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.integrand import QuantityIntegrand, in_blocks, traits_of
from lognormal_ocp.pde.model import Model
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.pde.sketch import sketch
from lognormal_ocp.pde.transfer import interpolation

TYPICAL = 1.35
"""Gives the entries of the generic node the mean square 1."""
SQUARES_OFFSET = 4
"""In squared scales. It keeps the squares from steering a sparse rule more than the means do."""
LARGE_MESH = 500_000
"""With so many cells, one block of nodes takes many seconds."""
SPLIT_PAIRS = 8
"""Mirrored pairs of nodes that tell the interpolation part. They fill the solver's lanes once."""
RECOVERED = "with points on macro-elements"
"""Tells the stored solves from those whose points were read off their own cells."""


@dataclass(frozen=True)
class Split:
    """A level's changes at a few nodes, of which the second half mirrors the first."""

    whole: Array
    regular: Array
    """The same, where both meshes read their points as the coarser level does."""
    degree: int
    """Of the elements."""
    is_recovered: bool
    """Whether all points between the nodes were read off the polynomials of coarser cells."""


class Features:
    """The quantities on one mesh, each with its two features; see `MeshDifference`."""

    def __init__(self, model: Model, parts: Sequence[Observable], control: Control) -> None:
        self.model, self.parts, self.control = model, parts, control
        self.discretisation = model.discretisation
        self.outputs = [each.output for each in parts]
        node = TYPICAL * generic_node(self.discretisation.dim)
        self.typical = self._values(sparse.vstack([node, -node], "csr"))
        self.centres = [each.mean(axis=0) for each in self.typical]
        """About a deviation from the means at most, so that squares about them cancel little."""

    def __call__(self, nodes: Nodes) -> list[Array]:
        """All first features, and then the second, with a row for each node."""
        found = list(zip(self.outputs, self._values(nodes), self.centres, strict=True))
        first = [output.reported(values) for output, values, _ in found]
        return first + [v if output.event else (v - centre) ** 2 for output, v, centre in found]

    @cached_property
    def fingerprint(self) -> Fingerprint:
        purpose = RECOVERED if self.discretisation.points.has_recovered else ""
        return QuantityIntegrand(self.model, self.parts, self.control, purpose).fingerprint()

    def _values(self, nodes: Nodes) -> list[Array]:
        solved = self.model.solve(nodes, self.control)
        return [each.read(solved).reshape(nodes.shape[0], -1) for each in self.parts]


class MeshDifference:
    """The integrand of one level: what its mesh changes, against the mesh before it.

    Each of the `outputs` has two *features*: what is reported of it, and the square of its distance
    from a centre. For an event, the second is the smooth value. A row has the changes of all first
    features, then those of the second, and then the smooth values that are ranked.
    """

    def __init__(self, fine: Features, coarser: "MeshDifference | None") -> None:
        self.fine, self._coarse, model = fine, coarser.fine if coarser else None, fine.model
        self.outputs: Sequence[Output] = fine.outputs
        _check_shapes(coarser.outputs if coarser else self.outputs, self.outputs)
        self.centres: Sequence[Array] = fine.centres
        self.cells, self.unknowns = fine.discretisation.space.domain.cells, model.plan.size.unknowns
        self._sketches = {each.name: sketch(each.gram()) for each in fine.outputs if each.gram}
        self._ranked = [number for number, each in enumerate(fine.outputs) if each.is_ranked]
        self._sources = [*fine.outputs, *fine.outputs, *(fine.outputs[n] for n in self._ranked)]
        own = [Output(str(n), o.shape, o.sketch, o.gram) for n, o in enumerate(self._sources)]
        self.traits = traits_of(model, Layout(own), fine.control)
        # A pair's remainder is then drawn once. On a large mesh, progress and memory matter more.
        if self.traits.has_seed and self.traits.block == LANES and self.cells < LARGE_MESH:
            self.traits = replace(self.traits, block=2 * LANES)
        self.scales: Array = coarser.scales if coarser else self._typical_sizes()
        """For each column of the first features, the size of its quantity on level 0."""
        self.offset = self._offset()
        """Is added to the summary, so that a change is judged on the scale of its quantity."""
        self.split: Split | None = None
        """For a level whose points, or those of the level before, lie between the nodes."""
        if coarser:
            self.traits = replace(self.traits, noise=max(self.traits.noise, coarser.traits.noise))

    def __call__(self, nodes: Nodes, /) -> Array:
        return in_blocks(self._rows, nodes, self.traits.block)

    def fingerprint(self) -> Fingerprint:
        ours, coarse = self.fine.fingerprint, self._coarse and self._coarse.fingerprint
        text = f"{ours.text} less {coarse and coarse.text} {self._ranked}"
        marks = [ours, coarse] if coarse else [ours]
        numbers = np.concatenate([*(each.numbers for each in marks), self.scales])
        scales = np.concatenate([*(each.scales for each in marks), self.scales])
        return replace(ours, text=text, numbers=numbers, scales=scales)

    def split_with(self, regular: Features, is_recovered: bool) -> None:
        """Sets `split`, from the features of this mesh with the coarser level's points."""
        assert self._coarse
        d, width = self.fine.discretisation, self.traits.layout.summary_width
        nodes = _mirrored_nodes(d.dim) if d.coefficient.is_random else d.origin
        coarse, shape = self._coarse(nodes), (2 * SPLIT_PAIRS, width)
        whole, without = (
            np.broadcast_to(self._changes(each(nodes), coarse)[:, :width].copy(), shape)
            for each in (self.fine, regular)
        )
        self.split = Split(whole, without, d.space.degree, is_recovered)

    def lift(self, output: Output, coarse: Array, /) -> Array:
        """Carries an output's values on the mesh before to this one."""
        if not output.sketch:
            return coarse
        matrix = self._interpolation
        fine = (matrix @ coarse.reshape(-1, matrix.shape[1]).T).T
        # A control ends where its region does, and not one coarse cell further.
        fine = fine * self._controlled if output.of_control and not output.event else fine
        return np.asarray(fine.reshape(len(coarse), -1))

    @cached_property
    def _interpolation(self) -> sparse.csr_array:
        assert self._coarse
        return interpolation(self._coarse.discretisation.space, self.fine.discretisation.space)

    @cached_property
    def _controlled(self) -> Array:
        return self.fine.discretisation.space.to_global(self.fine.discretisation.actuators.acts)

    def _rows(self, nodes: Nodes) -> Array:
        rows = self._changes(self.fine(nodes), self._coarse(nodes) if self._coarse else None)
        rows[:, : len(self.offset)] += self.offset
        return rows

    def _changes(self, features: list[Array], coarse: list[Array] | None) -> Array:
        ranked = [
            features[n + len(self.outputs) * bool(self.outputs[n].event)] for n in self._ranked
        ]
        if coarse:
            pairs = zip(self._sources, features, coarse, strict=False)
            features = [new - self.lift(output, old) for output, new, old in pairs]
        found = list(zip(self._sources, features + ranked, strict=True))
        summaries = [self._summary(*each) for each in found]
        return np.hstack([*summaries, *(values for output, values in found if output.sketch)])

    def _summary(self, output: Output, values: Array) -> Array:
        if not output.sketch:
            return values
        return np.array([self._sketches[output.name] @ row for row in values])

    def _typical_sizes(self) -> Array:
        sizes = []
        for output, values in zip(self.outputs, self.fine.typical, strict=True):
            squares = np.mean(self._summary(output, values) ** 2, axis=0)
            sizes.append(np.full(output.sketch, squares.mean()) if output.sketch else squares)
        return np.asarray(np.sqrt(np.concatenate(sizes)))

    def _offset(self) -> Array:
        widths = [
            each.sketch or len(centre)
            for each, centre in zip(self.outputs, self.centres, strict=True)
        ]
        is_event = np.repeat([bool(each.event) for each in self.outputs], widths)
        first = np.where(is_event, 0, self.scales) * bool(self._coarse)
        second = np.where(is_event, self.scales, SQUARES_OFFSET * self.scales**2)
        return np.concatenate([first, second, np.zeros(len(self._ranked))])


def _mirrored_nodes(dim: int) -> Nodes:
    """Normal samples and their negatives, scaled so that each parameter has the variance 1."""
    nodes = np.random.default_rng(0).standard_normal((SPLIT_PAIRS, dim))
    nodes /= np.sqrt(np.mean(nodes**2, axis=0))
    return sparse.csr_array(np.vstack([nodes, -nodes]))


def _check_shapes(coarse: Sequence[Output], fine: Sequence[Output]) -> None:
    if [each.name for each in coarse] != [each.name for each in fine]:
        raise InputError("quantities: every level needs the same names, in the same order")
    for old, new in zip(coarse, fine, strict=True):
        if old.sketch != new.sketch or (not new.sketch and old.shape != new.shape):
            raise InputError(
                f"quantities.{new.name}: has the shape {old.shape} on one mesh and {new.shape} on "
                "the next; a multilevel run needs one shape, or a value for each of state.x.array"
            )
