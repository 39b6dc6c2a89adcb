"""The quadrature rules that can integrate one level's difference f = Q_l - Q_(l-1).

`correction.py` chooses among them. A `LevelRule` is the sum of one or two independent
`Integrator`s, each of which advances one run of a method. An untruncated field has modes y and a
*remainder* r with all finer scales, in which nothing is smooth. So its sparse rule needs two:

    E[f(y, r)] = E[f(y, 0)] + E[f(y, r) - f(y, 0)].

The first term goes to a sparse grid, and serves as a control variate for the samples of the second.

Forecasts assume that an error falls like solves^-rate, and the rates are our own heuristics. Errors
and `priorities`, the factors by which they count, have an entry for each *channel*: each number in
a row of f's values, and each entire field. Such a row starts with the changes of Q, and then
those of (Q - c)^2 about a typical value c, the *centre*, each plus a constant `offset`. See
`meshes/difference.py`, also for the rows of a probability, which differ.

The remainder is drawn by the *seed parameter*. If the traits say `has_seed`, it is the last of
their `dim` parameters. Their `sizes` say how strongly each parameter acts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lognormal_ocp.integrand import Array, Integers, Nodes
from lognormal_ocp.multilevel.meshes.difference import MeshDifference
from lognormal_ocp.multilevel.paired_sobol import PILOT_SAMPLES, PairedSobol
from lognormal_ocp.quadrature.deterministic import DeterministicRun
from lognormal_ocp.quadrature.method import Run
from lognormal_ocp.quadrature.sparse.adaptive import SparseQuadrature
from lognormal_ocp.quadrature.sparse.estimation.validation import FIXED_NODES, FIXED_NODES_AFTER
from lognormal_ocp.study import stepping

type SolveBatch = Callable[[Nodes], tuple[Array, Integers]]
"""Returns a row of values for each node, and the nodes' numbers among all nodes of the level."""

MONTE_CARLO_RATE = 0.5
"""The rate of independent samples, and the slowest that a forecast assumes."""
MAX_FORECAST_RATE = 3.0
"""No forecast assumes a faster rate, whatever has been observed."""
SMALL_GRID_SOLVES = 256
"""A sparse grid starts slowly, so with fewer nodes than this its observed rate is too low."""
MIN_SMALL_GRID_RATE = 1.5
"""Such a small grid is credited with at least this rate."""


class Integrator(ABC):
    """One run of a method on a level, with its moments and its error after its last batch."""

    pilot: int
    """The number of solves after which its error means something."""
    cost = 1.0
    """The cost of a node with its bookkeeping, in solves. `correction.py` raises it for a grid."""

    def __init__(self, difference: MeshDifference, solve: SolveBatch, seed: int = 0) -> None:
        self._difference, self._traits = difference, difference.traits
        self._solve = solve
        self._seed = seed
        self.node_numbers: Integers = np.empty(0, dtype=int)
        """The numbers of its nodes among all nodes of the level."""
        self.has_ended = False
        """Whether it has no batch left that fits the budget."""
        self.moments, self.error = np.empty((2, 0)), np.empty(0)
        """The mean and the variance of each column in two rows, and the error of each channel."""

    @abstractmethod
    def _start(self) -> Run: ...

    @abstractmethod
    def rate(self, priorities: Array) -> float:
        """Returns the power of the solves with which the largest weighted error falls."""

    @cached_property
    def run(self) -> Run:
        """The method's run. It starts on demand, as many rules are never tried."""
        return self._start()

    @property
    def solves(self) -> int:
        return len(self.node_numbers)

    @property
    def is_ready(self) -> bool:
        """Whether it has an error that can be used."""
        return self.solves >= self.pilot or (self.has_ended and self.solves > 0)

    def advance(self, max_solves: int) -> None:
        """Solves one more batch, if that takes at most `max_solves`."""
        self.has_ended = not stepping.step(self.run, self._values, max_solves)
        if not self.has_ended:
            self._update_estimate()

    def weights(self) -> Array:
        """Returns the quadrature weight for each of the `node_numbers`."""
        return self.run.weights()

    def is_confirmed(self, min_samples: int) -> bool:
        """Returns whether its error rests on enough nodes for a claim of the tolerance."""
        return self.has_ended or self.solves >= min_samples

    def _values(self, nodes: Nodes) -> Array:
        values, numbers = self._solve(nodes)
        self.node_numbers = np.append(self.node_numbers, numbers)
        return values

    def _update_estimate(self) -> None:
        self.moments = self.run.summary_moments()
        self.error = stepping.by_channel(self.run.error(), self._traits.layout)


class DeterministicIntegrator(Integrator):
    """Solves the one node y = 0 of a problem without randomness."""

    pilot = 1

    def _start(self) -> Run:
        return DeterministicRun(self._traits)

    def rate(self, priorities: Array) -> float:
        return MAX_FORECAST_RATE

    def is_confirmed(self, min_samples: int) -> bool:
        return True


class SobolIntegrator(Integrator):
    """Quasi-Monte Carlo in pairs: y and -y, or with a remainder r, (y, r) and (y, -r)."""

    pilot = PILOT_SAMPLES

    def _start(self) -> Run:
        return PairedSobol(self._traits, self._seed)

    def rate(self, priorities: Array) -> float:
        # Both are heuristics. Sobol' points cannot smooth a remainder, which lowers the rate.
        return 0.6 if self._traits.has_seed else 0.75


class RemainderIntegrator(SobolIntegrator):
    """Samples f(y, r) - f(y, 0). A pair of nodes takes three solves: at r, at -r and at 0."""

    pilot = PILOT_SAMPLES * 3 // 2

    def rate(self, priorities: Array) -> float:
        return MONTE_CARLO_RATE

    def advance(self, max_solves: int) -> None:
        super().advance(max_solves * 2 // 3)  # The run counts two nodes for three solves.

    def weights(self) -> Array:
        # This is the mean of (f(y, r) + f(y, -r)) / 2 - f(y, 0) over solves / 3 pairs.
        return np.tile(np.array([1.5, 1.5, -3]) / self.solves, self.solves // 3)

    def _values(self, nodes: Nodes) -> Array:
        # The axes are the pair, its nodes and the parameter. The second node is copied as a third.
        triples = nodes.toarray().reshape(-1, 2, self._traits.dim)[:, [0, 1, 1]]
        triples[:, 2, -1] = 0  # A last parameter of zero leaves out the remainder.
        values = super()._values(sparse.csr_array(triples.reshape(-1, self._traits.dim)))
        values = values.reshape(len(triples), 3, -1)
        return np.asarray(values[:, :2] - values[:, 2:]).reshape(nodes.shape[0], -1)


class SparseIntegrator(Integrator):
    """Adaptive sparse quadrature. Of an untruncated field it takes the modes alone."""

    pilot = FIXED_NODES_AFTER + FIXED_NODES + 2
    """This reaches just past the grid's first validation nodes, which test its error estimate."""

    def __init__(self, difference: MeshDifference, solve: SolveBatch) -> None:
        super().__init__(difference, solve)
        self._errors_by_solves: dict[int, Array] = {}

    def _start(self) -> Run:
        traits = self._traits
        modes = traits.dim - traits.has_seed
        sizes = None if traits.sizes is None else traits.sizes[:modes]
        return SparseQuadrature().start(replace(traits, dim=modes, sizes=sizes, has_seed=False))

    def rate(self, priorities: Array) -> float:
        """Returns the rate since the grid had at most a third of its nodes, within set bounds."""
        earlier = max((n for n in self._errors_by_solves if 1 < n <= self.solves / 3), default=0)
        rate = 0.0
        if earlier and (earlier_error := (self._errors_by_solves[earlier] * priorities).max()):
            fall = earlier_error / (self.error * priorities).max()
            rate = np.log(fall) / np.log(self.solves / earlier)
        min_rate = MIN_SMALL_GRID_RATE if self.solves < SMALL_GRID_SOLVES else MONTE_CARLO_RATE
        return float(np.clip(rate, min_rate, MAX_FORECAST_RATE))

    def advance(self, max_solves: int) -> None:
        """Solves batches until the grid has grown by the share `run.growth`, or has ended.

        Only then is the error estimated, as that costs as much as the grid is large.
        """
        start = self.solves
        while not self.has_ended and self.solves <= start * (1 + self.run.growth):
            remaining = start + max_solves - self.solves
            self.has_ended = not stepping.step(self.run, self._values, remaining)
        if self.solves > start:
            self._update_estimate()
            self._errors_by_solves[self.solves] = self.error

    def is_confirmed(self, min_samples: int) -> bool:
        # The grid asks for enough validation nodes instead. Its flags say that Q is not constant.
        return self.has_ended or self.run.confirm(np.zeros(1, dtype=bool))

    def _values(self, nodes: Nodes) -> Array:
        """Solves at the grid's nodes, with a zero for the parameter that draws the remainder."""
        shape = nodes.shape[0], self._traits.dim
        return super()._values(sparse.csr_array((nodes.data, nodes.indices, nodes.indptr), shape))


class BaseSparseIntegrator(SparseIntegrator):
    """Sparse quadrature on level 0, where the second moment of a number comes from its chaos.

    With the variance of that expansion, E[(Q - c)^2] = Var[Q] + (E[Q] - c)^2 is more accurate than
    the quadrature of (Q - c)^2.
    """

    def _update_estimate(self) -> None:
        super()._update_estimate()
        # The run's `std_error` is the error of each standard deviation.
        layout, difference, std_errors = self._traits.layout, self._difference, self.run.std_error()
        self.moments, self.error = self.moments.copy(), self.error.copy()
        # A row has a part for each output of Q, and then one for each of their squares.
        squares = layout.outputs[len(difference.outputs) :]
        for first, square, centre in zip(layout.outputs, squares, difference.centres, strict=False):
            if not first.sketch:
                mean, variance = self.moments[:, layout.columns[first.name]]
                slot = layout.columns[square.name]
                # Every row includes the constant `offset`, so this moment has to as well.
                self.moments[0, slot] = difference.offset[slot] + variance + (mean - centre) ** 2
                std_error = std_errors[layout.channels[first.name]]
                # An error e of the standard deviation moves the variance by 2 std e.
                self.error[layout.channels[square.name]] = 2 * np.sqrt(variance) * std_error


class LevelRule:
    """A rule for one level: independent integrators, whose results sum to the integral."""

    def __init__(self, name: str, *integrators: Integrator) -> None:
        self.name = name
        self.integrators = integrators
        self.pilot = sum(integrator.pilot for integrator in integrators)

    @property
    def solves(self) -> int:
        return sum(integrator.solves for integrator in self.integrators)

    @property
    def is_ready(self) -> bool:
        return all(integrator.is_ready for integrator in self.integrators)

    @property
    def can_advance(self) -> bool:
        return not all(integrator.has_ended for integrator in self.integrators)

    @property
    def error(self) -> Array:
        """The error of each channel. The integrators are independent, so theirs add as squares."""
        return np.asarray(np.linalg.norm([i.error for i in self.integrators], axis=0))

    def gains(self, priorities: Array) -> list[float]:
        """Returns, for each integrator, the share of the error that a node removes per `cost`.

        An integrator's error here is its largest weighted one. One that has ended gets -1.
        """
        # Samples that show no error may have missed a jump, which more of them would find. The tiny
        # term keeps their share above zero.
        squares = np.array([(i.error * priorities).max() ** 2 + 1e-300 for i in self.integrators])
        return [
            -1.0 if i.has_ended else share * i.rate(priorities) / i.solves / i.cost
            for i, share in zip(self.integrators, squares / squares.sum(), strict=True)
        ]

    def solves_until(self, goal: float, priorities: Array) -> float:
        """Forecasts the further solves that bring the largest weighted error down to a `goal`.

        They include the cost of bookkeeping, and are infinite if an integrator has ended too early.
        """
        # The errors add as squares. The cap of 1e30 keeps the power below from overflowing.
        total, goal_of_one = 0.0, goal / len(self.integrators) ** 0.5
        for integrator in self.integrators:
            if (excess := min((integrator.error * priorities).max() / goal_of_one, 1e30)) > 1:
                if integrator.has_ended:
                    return np.inf
                growth = excess ** (1 / integrator.rate(priorities))
                total += integrator.cost * integrator.solves * (growth - 1)
        return total
