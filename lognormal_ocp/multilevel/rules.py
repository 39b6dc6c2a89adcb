"""The rules that can integrate one level's difference. Each is a sum of one or two terms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers, Nodes, Traits
from lognormal_ocp.multilevel.meshes.difference import MeshDifference
from lognormal_ocp.multilevel.paired_sobol import FIRST_BATCH, PairedSobol
from lognormal_ocp.quadrature.deterministic import DeterministicRun
from lognormal_ocp.quadrature.method import Run
from lognormal_ocp.quadrature.sparse.adaptive import SparseQuadrature
from lognormal_ocp.quadrature.sparse.estimation.validation import FIXED, FIXED_AFTER
from lognormal_ocp.study import stepping

type Solve = Callable[[Nodes], tuple[Array, Integers]]
"""Gives the summaries at nodes, and the numbers under which their fields are kept."""

HOPEFUL_RATE, HOPEFUL_SOLVES = 1.5, 256
"""A grid starts slowly, so it is credited with this rate until it has so many nodes."""
SLOWEST_RATE, FASTEST_RATE = 0.5, 3.0


class Term(ABC):
    """A run, with where it stood after its last batch."""

    pilot: int
    """The solves after which its error means something."""
    price = 1.0
    """Of a node with its bookkeeping, in solves."""

    def __init__(self, traits: Traits, solve: Solve) -> None:
        self._traits, self._solve = traits, solve
        self.numbers: Integers = np.empty(0, dtype=int)
        self.has_ended = False
        """Whether it has no batch left that fits."""
        self.moments, self.error = np.empty((2, 0)), np.empty(0)

    @abstractmethod
    def _start(self) -> Run: ...

    @abstractmethod
    def rate(self, channels: Array) -> float:
        """The power of the solves with which the largest error falls, weighted by `channels`."""

    @cached_property
    def run(self) -> Run:
        return self._start()

    @property
    def solves(self) -> int:
        return len(self.numbers)

    @property
    def is_ready(self) -> bool:
        return self.solves >= self.pilot or (self.has_ended and self.solves > 0)

    def advance(self, room: int) -> None:
        self._solve_batch(room)
        if not self.has_ended:
            self._take_stock()

    def weights(self) -> Array:
        """One for each of the `numbers`."""
        return self.run.weights()

    def confirm(self, least_samples: int) -> bool:
        """Whether its error can bear a claim."""
        return self.has_ended or self.solves >= least_samples

    def _solve_batch(self, room: int) -> None:
        self.has_ended = not stepping.step(self.run, self._values, self._nodes_for(room))

    def _nodes_for(self, room: int) -> int:
        return room

    def _values(self, nodes: Nodes) -> Array:
        values, numbers = self._solve(nodes)
        self.numbers = np.append(self.numbers, numbers)
        return values

    def _take_stock(self) -> None:
        self.moments = self.run.summary_moments()
        self.error = stepping.by_channel(self.run.error(), self._traits.layout)


class DeterministicTerm(Term):
    """Without randomness."""

    pilot = 1

    def _start(self) -> Run:
        return DeterministicRun(self._traits)

    def rate(self, channels: Array) -> float:
        return FASTEST_RATE

    def confirm(self, least_samples: int) -> bool:
        return True


class SampledTerm(Term):
    pilot = FIRST_BATCH

    def __init__(self, traits: Traits, solve: Solve, seed: int) -> None:
        super().__init__(traits, solve)
        self._seed = seed

    def _start(self) -> Run:
        return PairedSobol(self._traits, self._seed)

    def rate(self, channels: Array) -> float:
        return 0.6 if self._traits.has_seed else 0.75


class RemainderTerm(SampledTerm):
    """What a whole field's remainder adds: samples, less their values without it."""

    pilot = FIRST_BATCH * 3 // 2

    def rate(self, channels: Array) -> float:
        return SLOWEST_RATE

    def weights(self) -> Array:
        return np.tile(np.array([1.5, 1.5, -3]) / self.solves, self.solves // 3)

    def _nodes_for(self, room: int) -> int:
        return room * 2 // 3

    def _values(self, nodes: Nodes) -> Array:
        dim = self._traits.dim
        triples = nodes.toarray().reshape(-1, 2, dim)[:, [0, 1, 1]]
        triples[:, 2, -1] = 0
        values = super()._values(sparse.csr_array(triples.reshape(-1, dim)))
        values = values.reshape(len(triples), 3, -1)
        return np.asarray(values[:, :2] - values[:, 2:]).reshape(nodes.shape[0], -1)


class SparseTerm(Term):
    """Sparse quadrature. Of a whole field it takes the modes alone."""

    pilot = FIXED_AFTER + FIXED + 2

    def __init__(self, traits: Traits, solve: Solve) -> None:
        super().__init__(traits, solve)
        self._errors: dict[int, Array] = {}
        """By the solves."""

    def _start(self) -> Run:
        traits = self._traits
        modes = traits.dim - traits.has_seed
        sizes = None if traits.sizes is None else traits.sizes[:modes]
        return SparseQuadrature().start(replace(traits, dim=modes, sizes=sizes, has_seed=False))

    def rate(self, channels: Array) -> float:
        then = max((n for n in self._errors if 1 < n <= self.solves / 3), default=0)
        before, now = (self._errors.get(then, self.error) * channels).max(), self.error * channels
        rate = np.log(before / now.max()) / np.log(self.solves / then) if then and before else 0
        least = HOPEFUL_RATE if self.solves < HOPEFUL_SOLVES else SLOWEST_RATE
        return float(np.clip(rate, least, FASTEST_RATE))

    def advance(self, room: int) -> None:
        """Its batches are small, and a forecast costs as much as the grid is large."""
        start = self.solves
        while not self.has_ended and self.solves <= start * (1 + self.run.growth):
            self._solve_batch(start + room - self.solves)
        if self.solves > start:
            self._take_stock()
            self._errors[self.solves] = self.error

    def confirm(self, least_samples: int) -> bool:
        return self.has_ended or self.run.confirm(np.zeros(1, dtype=bool))

    def _values(self, nodes: Nodes) -> Array:
        shape = nodes.shape[0], self._traits.dim
        return super()._values(sparse.csr_array((nodes.data, nodes.indices, nodes.indptr), shape))


class BaseSparseTerm(SparseTerm):
    """On level 0, a number's chaos tells its square better than the square's quadrature does."""

    def __init__(self, traits: Traits, solve: Solve, difference: MeshDifference) -> None:
        super().__init__(traits, solve)
        self._difference = difference

    def _take_stock(self) -> None:
        super()._take_stock()
        layout, difference, std_errors = self._traits.layout, self._difference, self.run.std_error()
        self.moments, self.error = self.moments.copy(), self.error.copy()
        squares = layout.outputs[len(difference.outputs) :]
        for first, square, centre in zip(layout.outputs, squares, difference.centres, strict=False):
            if not first.sketch:
                mean, variance = self.moments[:, layout.columns[first.name]]
                columns, std_error = (
                    layout.columns[square.name],
                    std_errors[layout.channels[first.name]],
                )
                self.moments[0, columns] = (
                    difference.offset[columns] + variance + (mean - centre) ** 2
                )
                self.error[layout.channels[square.name]] = 2 * np.sqrt(variance) * std_error


class LevelRule:
    """Independent terms, whose sum is the integral."""

    def __init__(self, name: str, *terms: Term) -> None:
        self.name, self.terms = name, terms

    @property
    def solves(self) -> int:
        return sum(each.solves for each in self.terms)

    @property
    def pilot(self) -> int:
        return sum(each.pilot for each in self.terms)

    @property
    def is_ready(self) -> bool:
        return all(each.is_ready for each in self.terms)

    @property
    def can_advance(self) -> bool:
        return not all(each.has_ended for each in self.terms)

    @property
    def moments(self) -> Array:
        return np.asarray(sum(each.moments for each in self.terms))

    @property
    def error(self) -> Array:
        return np.asarray(np.linalg.norm([each.error for each in self.terms], axis=0))

    def advance(self, room: int, channels: Array) -> None:
        """The term that gains most, where errors are weighted by `channels`."""
        waiting = [each for each in self.terms if not each.is_ready]
        term = waiting[0] if waiting else self.terms[int(np.argmax(self.gains(channels)))]
        term.advance(room)

    def gains(self, channels: Array) -> list[float]:
        """For each term: the share of the error that one more solve would take away."""
        # Samples that show no error may have missed a step, which more of them would find.
        squares = np.array([(each.error * channels).max() ** 2 + 1e-300 for each in self.terms])
        return [
            -1.0 if each.has_ended else share * each.rate(channels) / each.solves / each.price
            for each, share in zip(self.terms, squares / squares.sum(), strict=True)
        ]

    def solves_until(self, goal: float, channels: Array) -> float:
        """A forecast of the further solves that bring the weighted error down to a `goal`."""
        total, share = 0.0, goal / len(self.terms) ** 0.5
        for each in self.terms:
            if (excess := min((each.error * channels).max() / share, 1e30)) > 1:
                growth = np.inf if each.has_ended else excess ** (1 / each.rate(channels))
                total += each.price * each.solves * (growth - 1)
        return total
