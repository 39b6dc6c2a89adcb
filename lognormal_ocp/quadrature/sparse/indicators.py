"""Indicators, which choose the multi-indices that the sparse quadrature solves next.

Algorithm 1 of Chen and Ghattas (arXiv:1903.05547) starts from Lambda = {0}, and adds one of the
reduced forward neighbours N(Lambda) of (4.21) at a time. The paper has two ways to choose it:

    `APrioriIndicator`       takes the least b_nu of (3.27), in lines 7 and 8;
    `APosterioriIndicator`   takes the largest |Delta_nu[psi]| of (4.7), in lines 10 and 11.

The default, `PredictedIndicator`, is our own heuristic. The run in `adaptive.py` asks an indicator
for a batch of indices at a time, so that their nodes can be solved in parallel. A batch depends on
the values so far, and never on the budget or on the number of ranks. So all rank counts agree, and
a longer run repeats a shorter one node for node.

An index's *cost* is the number of nodes that it adds. `traits.sizes` says how strongly each
parameter acts, and `traits.noise` is the relative accuracy of one value of psi.
"""

import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.quadrature.indices import ROOT, Index, IndexSet, levels, unit
from lognormal_ocp.quadrature.sparse.estimation.error_estimates import ValidatedErrors
from lognormal_ocp.quadrature.sparse.estimation.profits import AdaptationGoal
from lognormal_ocp.quadrature.sparse.surpluses import SURPLUS_NOISE_FACTOR, Surpluses

BATCH_SHARE = 0.1
"""The size of a batch, as a share of the solves so far. A heuristic."""
FIRST_DIMENSIONS = 4
"""The predicted indicator first solves this many unit indices e_j, to have data to predict from."""
MAX_PROFIT_RATIO = 1e3
"""No index is taken for a profit that is this many times below the best. Where few indices are
admissible, the best ones' children, which the next batch can reach, are a better use of solves."""
IDLE_RATIO = 1e12
"""An index is idle if a descendant's squared norm is this many times its own. So only surpluses
that vanish exactly count as idle; see `Profits.behind_idle_parents`."""
IDLE_RATIO_AFTER_RESIDUAL = 100
"""The ratio that replaces `IDLE_RATIO` once validation finds more error than was predicted."""
MAX_FILLERS = 50
"""The most candidates that are tried for the solves that are left at the end of a batch."""


class Indicator(ABC):
    """Grows the paper's set Lambda, which `chosen` lists in the order of choice."""

    def __init__(self, surpluses: Surpluses) -> None:
        self._surpluses, self._grid = surpluses, surpluses.grid
        self.chosen = [ROOT]

    @abstractmethod
    def next_batch(self, errors: Callable[[], ValidatedErrors], max_new: int) -> list[Index]:
        """Returns admissible indices to solve, best first, or an empty list if none is left.

        At most `max_new` indices join `chosen`. Calling `errors` gives the present estimates, which
        are costly, and so are computed only on demand.
        """

    def _batch_size(self) -> int:
        """Returns the number of solves that the next batch should have.

        From 64 solves on it is a multiple of 32, so that two ranks can each solve 16 samples side
        by side.
        """
        solves = self._surpluses.solves
        return 16 if solves < 64 else 32 * math.ceil(BATCH_SHARE * solves / 32)


class NeighbourIndicator(Indicator):
    """What the paper's indicators share: Lambda, and a priority queue of its neighbours N(Lambda).

    These neighbours reach only one dimension past the dimensions that Lambda uses.
    """

    def __init__(self, surpluses: Surpluses) -> None:
        super().__init__(surpluses)
        self._members = IndexSet()
        self._queue: list[tuple[float, Index]] = []
        """A heap of pairs (key, neighbour), in which the least key is the best."""

    def _choose_best(self) -> list[Index]:
        """Moves the best neighbour into Lambda, and returns the indices that become neighbours.

        These are lines 13 and 5 of Algorithm 1. Indices past the rule's top level are left out.
        """
        index = heapq.heappop(self._queue)[1]
        self.chosen.append(index)
        neighbours = self._members.admit(index, self._grid.dim)
        return [nu for nu in neighbours if max(levels(nu)) <= self._grid.family.top_level]


class APrioriIndicator(NeighbourIndicator):
    """The paper's a-priori indicator, which takes the neighbour with the least b_nu.

    These are lines 7 and 8 of Algorithm 1. No value of psi enters, so only the indices that are
    taken have to be solved. `rho` has the weights of the paper's Assumption 1, or is None.
    """

    def __init__(self, surpluses: Surpluses, rho: Sequence[float] | None) -> None:
        super().__init__(surpluses)
        dim, sizes = surpluses.traits.dim, surpluses.traits.sizes
        self._rho = default_rho(dim, sizes) if rho is None else np.array(rho, float)
        if len(self._rho) != dim:
            raise InputError(f"rho: needs one weight per parameter, {dim}, not {len(self._rho)}")
        self._queue = [(0.0, unit(0))]

    def log_b(self, index: Index) -> float:
        """Returns the logarithm of b_nu = prod_j sum_{k=0}^r binom(nu_j, k) rho_j^(2 k), (3.27).

        We take r = 2. The paper does not state the r of its experiments.
        """
        sums = (sum(math.comb(n, k) * self._rho[j] ** (2 * k) for k in range(3)) for j, n in index)
        return sum(map(math.log, sums))

    def next_batch(self, errors: Callable[[], ValidatedErrors], max_new: int) -> list[Index]:
        first, solves = len(self.chosen), 0
        while self._queue and solves < self._batch_size() and len(self.chosen) - first < max_new:
            for index in self._choose_best():
                heapq.heappush(self._queue, (self.log_b(index), index))
            solves += self._grid.cost(self.chosen[-1])
        return self.chosen[first:]


def default_rho(dim: int, sizes: Array | None) -> Array:
    """Returns weights rho_j for the paper's assumption sup_x sum_j rho_j |kappa_j(x)| < inf, (2.7).

    With s_j the largest of the `sizes` of the modes kappa_j, kappa_{j+1}, ..., they are
    rho_j = s_1 / (j s_j), and at least 1. For the field (5.1) that is the paper's j^(alpha - 1),
    without its epsilon. Without sizes, or if all are zero, rho_j = j.
    """
    j = np.arange(1.0, dim + 1)
    if sizes is None or not sizes.any():
        return j
    # Dimensions open in order, so a small mode must not hide the larger ones behind it. The floor
    # of 1e-30 keeps the weights finite.
    envelope = np.maximum.accumulate(sizes[::-1])[::-1] / sizes.max()
    return np.asarray(np.maximum(1 / (j * np.maximum(envelope, 1e-30)), 1))


class APosterioriIndicator(NeighbourIndicator):
    """The paper's a-posteriori indicator, which takes the largest |Delta_nu[psi]| in N(Lambda).

    These are lines 10 and 11 of Algorithm 1. All neighbours have to be solved for it, so a batch
    consists of the new neighbours. The result uses them too, and not only Lambda.
    """

    def __init__(self, surpluses: Surpluses, goal: AdaptationGoal) -> None:
        super().__init__(surpluses)
        self._goal, self._new_neighbours = goal, [unit(0)]

    def next_batch(self, errors: Callable[[], ValidatedErrors], max_new: int) -> list[Index]:
        if len(self._grid.numbers) == 1:  # Only the root is solved.
            return self._new_neighbours
        first, rms = len(self.chosen), self._surpluses.rms
        for index in self._new_neighbours:
            heapq.heappush(self._queue, (self._key(index, np.where(rms > 0, rms, 1)), index))
        self._new_neighbours = []
        while self._queue and not self._new_neighbours and len(self.chosen) - first < max_new:
            self._new_neighbours = self._choose_best()
        return self._new_neighbours

    def _key(self, index: Index, scale: Array) -> float:
        """Returns the key of a solved neighbour in the queue: -|Delta_nu[psi]|, to four digits.

        The norm is the largest ratio to `scale` over the channels, which are the numbers and the
        field sketches of psi. For the goal "surrogate", the L2 norm of the polynomial that the
        index adds takes the place of Delta_nu[psi]. At the noise level, the key is +|nu| instead.
        """
        surpluses, number = self._surpluses, self._grid.numbers[index]
        to_mean = surpluses.layout.norms(surpluses.to_mean.array[number])
        l2_norm = np.sqrt(surpluses.squared_norms.array[number])
        size = np.max((to_mean if self._goal == "moments" else l2_norm) / scale)
        # Indices at the noise level come last, by rising |nu|, so that none waits for ever.
        is_noise = size <= SURPLUS_NOISE_FACTOR * surpluses.traits.noise
        return sum(levels(index)) if is_noise else -float(f"{size:.3e}")


class PredictedIndicator(Indicator):
    """Our own indicator, which solves and keeps the indices with the largest predicted profit.

    The a-posteriori indicator spends most solves on neighbours that turn out not to matter. This
    one predicts each admissible index's contribution instead. The *profit* is that prediction over
    the solves that the index costs; see `estimation/profits.py`.
    """

    def next_batch(self, errors: Callable[[], ValidatedErrors], max_new: int) -> list[Index]:
        if len(self.chosen) == 1:  # The strongest parameters start, as nothing can be predicted.
            batch = [unit(j) for j in self._surpluses.leading[:FIRST_DIMENSIONS].tolist()]
        else:
            batch = self._most_profitable(errors())
        self.chosen += batch[:max_new]
        return batch[:max_new]

    def _most_profitable(self, errors: ValidatedErrors) -> list[Index]:
        """Returns a batch by profit, and then further indices that the predictions may overlook.

        The arrays have an entry for each candidate, which is an admissible, unsolved index. Ties go
        to the least `complexity`, a score that is low for cheap, low indices in strong dimensions.
        """
        profits, size = errors.predicted.profits, self._batch_size()
        if not len(profits.costs):
            return []
        log_profit = _rounded_log(profits.predicted())
        complexity = np.round(profits.complexity(), 9)  # Rounding errors must not break ties.
        order = np.lexsort((complexity, -log_profit))
        order = order[log_profit[order] >= log_profit.max() - math.log(MAX_PROFIT_RATIO)]
        batch = _fill_batch(order, profits.costs, size)

        # An index behind an idle parent joins if it promises more than any predicted squared norm.
        erred = errors.unexplained.any() or np.any(errors.residual > errors.predicted.of_chaos)
        hidden = profits.behind_idle_parents(IDLE_RATIO_AFTER_RESIDUAL if erred else IDLE_RATIO)
        order = np.lexsort((complexity, -_rounded_log(hidden)))
        best = profits.for_chaos.rows[profits.predictor.open_rows].max(initial=0)
        batch += _fill_batch(order[(hidden * profits.costs)[order] > best], profits.costs, size)

        # Where a validation residual is too large for the predictions, the simplest indices join.
        if errors.unexplained.any():
            batch += _fill_batch(np.argsort(complexity, stable=True), profits.costs, size)
        return [profits.index(candidate) for candidate in dict.fromkeys(batch)]


def _rounded_log(profits: Array) -> Array:
    """Returns logarithms to two decimals, so that noise in the last digits does not break ties."""
    return np.round(np.log(profits + 1e-300), 2)


def _fill_batch(order: Integers, costs: Integers, size: int) -> list[int]:
    """Returns the leading candidates of `order` that fit into `size` solves, and at least one.

    An empty `order` gives none. Of the next `MAX_FILLERS` candidates, those that are cheap enough
    fill the solves that are left.
    """
    count = max(1, int(np.searchsorted(np.cumsum(costs[order]), size, side="right")))
    taken: list[int] = order[:count].tolist()
    remaining = size - costs[taken].sum()
    for candidate in order[count : count + MAX_FILLERS].tolist():
        if costs[candidate] <= remaining:
            taken.append(candidate)
            remaining -= costs[candidate]
    return taken
