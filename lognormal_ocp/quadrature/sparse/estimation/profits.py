"""The predicted profits of the multi-indices that a sparse grid can solve next.

An index's *profit* is its predicted contribution over the number of solves that it costs. The
predicted indicator (`../indicators.py`) chooses by it. This is our own heuristic. With D_nu psi the
polynomial that the index nu adds, and Delta_nu[psi] its mean, the contribution depends on the goal:

    "moments":    (|Delta_nu[psi]| + STD_WEIGHT |D_nu psi|^2 / std) / rms
    "surrogate":  |D_nu psi|^2 / rms^2

Here |D_nu psi| is the L2 norm, and std and rms are the standard deviation and the root mean square
of psi. The largest value over the *channels* counts, which are the numbers and field sketches of
psi. A *slab* is a range of channels, and the *noise* is the relative accuracy of one value.
"""

from typing import Literal

import numpy as np

from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.quadrature.indices import Index, unit
from lognormal_ocp.quadrature.sparse.estimation.prediction import Predictor
from lognormal_ocp.quadrature.sparse.margin import ReducedMargin
from lognormal_ocp.quadrature.sparse.surpluses import Contributions, Surpluses

AdaptationGoal = Literal["moments", "surrogate"]
"""What a grid adapts to: the mean and the standard deviation, or the L2 error of the chaos."""

STD_WEIGHT = 0.05
"""The weight of an index's effect on the standard deviation, against its effect on the mean. That
term keeps the search going where contributions to the mean vanish by symmetry."""
UNIT_BONUS = 1.5
"""The factor on the profit of a unit index e_j. New dimensions tend to contribute with one sign, so
their errors add up where those of other indices cancel."""
NOISE_FLOOR_SHARE = 1e-3
"""A contribution that is lost in the noise counts as this share of it, so it has a logarithm."""
SPARE_PAIRS = 64
"""The margin lists a pair e_j + e_k for each solved index, and this many for the first batches."""


class Profits:
    """Predicts both kinds of contribution for the grid's present state, and ranks the candidates.

    The `margin` has a *row* for each admissible or solved index that it lists, but none for the
    unit indices e_j. The *candidates* are the unsolved rows that the rule can reach, followed by
    the unsolved e_j. `costs`, the profits and the complexities have an entry for each of them.

    Attributes:
        for_moments: The prediction of the contributions of the goal "moments".
        for_chaos: The prediction of the contributions of the goal "surrogate".
        for_goal: Whichever of the two belongs to the run's `goal`.
        costs: The number of solves that each candidate adds.
    """

    def __init__(self, surpluses: Surpluses, margin: ReducedMargin, goal: AdaptationGoal) -> None:
        self.surpluses, self._margin, self.goal = surpluses, margin, goal
        noise = surpluses.traits.noise
        # Both measures start at their noise floors, and end with an entry for each solved index.
        moments, squares = np.array([[NOISE_FLOOR_SHARE * noise], [noise**2]])
        for slab in surpluses.contributions():
            rms = surpluses.rms[slab.channels]
            moments = np.maximum(moments, ratio(slab.to_mean + self.std_terms(slab), rms).max(1))
            squares = np.maximum(squares, ratio(slab.squared_norms, rms**2).max(1))

        margin.update()
        # This is the contribution of each e_j. An unsolved one has the number -1, and is ignored.
        strength = (moments if goal == "moments" else squares)[margin.unit_numbers]
        margin.list_pairs(strength, count=SPARE_PAIRS + len(moments))
        self.predictor = predictor = Predictor(margin, surpluses.traits.sizes)
        # Each measure helps to predict the other. The root's squares[0] is the relative variance.
        self.for_moments = predictor.predict(moments, STD_WEIGHT * squares / squares[0] ** 0.5)
        self.for_chaos = predictor.predict(squares, moments * squares[0] ** 0.5)
        self.for_goal = self.for_moments if goal == "moments" else self.for_chaos
        self._noise_floor = NOISE_FLOOR_SHARE * noise if goal == "moments" else noise**2
        unit_costs = np.full(len(predictor.open_units), surpluses.grid.cost(unit(0)))
        self.costs = np.append(predictor.costs[predictor.open_rows], unit_costs)

    def std_terms(self, slab: Contributions) -> Array:
        """Returns STD_WEIGHT |D_nu psi|^2 / std, in the shape (solved indices, channels)."""
        return STD_WEIGHT * ratio(slab.squared_norms, self.surpluses.std[slab.channels])

    def index(self, candidate: int) -> Index:
        """Returns the multi-index of the candidate with this number."""
        if candidate < len(rows := self.predictor.open_rows):
            return self._margin.indices[int(rows[candidate])]
        return unit(int(self.predictor.open_units[candidate - len(rows)]))

    def predicted(self) -> Array:
        """Returns each candidate's profit, or zero if it contributes at most twice the floor."""
        predicted = self._of_candidates(self.for_goal.rows, UNIT_BONUS * self.for_goal.units)
        return np.asarray(np.where(predicted > 2 * self._noise_floor, predicted, 0) / self.costs)

    def behind_idle_parents(self, idle_ratio: float) -> Array:
        """Returns another profit for the candidates with an idle parent, and zero for the others.

        A solved index is *idle* if a descendant has over `idle_ratio` times its squared norm. In
        y_1 g(y_2), every level of y_2 alone is idle, yet each admits an index that matters, and
        that the product formula misses. So each parent here takes the largest squared norm among
        itself and its descendants, and the candidate takes the least of its parents'.
        """
        observed, matrix = self.for_chaos.observed, self.predictor.parent_mean
        # Row i of this matrix lists the parents of the margin's row i, by their numbers in the
        # grid. A row's own number is -1 while it is unsolved.
        all_parents, starts = matrix.indices, matrix.indptr
        children = self.predictor.numbers.repeat(np.diff(starts))
        parents, children = all_parents[children >= 0], children[children >= 0]
        inherited = observed.copy()
        while (rises := inherited[children] > inherited[parents]).any():
            np.maximum.at(inherited, parents[rises], inherited[children[rises]])
        rows = np.minimum.reduceat(inherited[all_parents], starts[:-1])
        is_idle = inherited > idle_ratio * observed
        rows *= np.logical_or.reduceat(is_idle[all_parents], starts[:-1])
        return np.asarray(self._of_candidates(rows, np.zeros(self._margin.grid.dim)) / self.costs)

    def complexity(self) -> Array:
        """Returns a score that ignores all values, and is low for cheap, low, leading indices.

        It is log(cost) + sum_j nu_j (1 + log(2 + position of j among the leading dimensions)).
        """
        per_level = 1 + np.log(2.0 + np.argsort(self.surpluses.leading))
        scores = self._of_candidates(self.predictor.levels @ per_level, per_level)
        return np.asarray(scores + np.log(self.costs))

    def _of_candidates(self, rows: Array, units: Array) -> Array:
        """Picks the candidates' entries from arrays for the margin's rows and the dimensions."""
        return np.append(rows[self.predictor.open_rows], units[self.predictor.open_units])
