"""Dimension-adaptive sparse quadrature: its settings, and the run that all indicators share."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Literal, get_args

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, check_choice, check_number, keep, keep_count
from lognormal_ocp.integrand import Array, Flags, Nodes, Output, Traits
from lognormal_ocp.quadrature.capabilities import Capabilities
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.quadrature.indices import ROOT, Index, IndexSets
from lognormal_ocp.quadrature.method import Reduce, Run, tolerance_scale
from lognormal_ocp.quadrature.rules import Rule, family_of
from lognormal_ocp.quadrature.sparse import indicators
from lognormal_ocp.quadrature.sparse.estimation.checked import Checked, Trail
from lognormal_ocp.quadrature.sparse.estimation.profits import Goal, Profits
from lognormal_ocp.quadrature.sparse.estimation.remainder import ErrorForecast
from lognormal_ocp.quadrature.sparse.estimation.validation import FEWEST, FOR_A_CLAIM, for_a_claim
from lognormal_ocp.quadrature.sparse.margin import Margin
from lognormal_ocp.quadrature.sparse.surpluses import Surpluses
from lognormal_ocp.reprs import Settings

IndicatorName = Literal["predicted", "a-posteriori", "a-priori"]


@dataclass(frozen=True, kw_only=True, repr=False)
class SparseQuadrature(Settings):
    """Dimension-adaptive sparse quadrature: the method for smooth integrands.

    Args:
        max_solves: The most nodes; never exceeded.
        tolerance: Stops when each quantity's error is below this times its mean, or times a tenth
            of its root mean square if that is more.
        indicator: How indices are chosen: "predicted", or the paper's "a-posteriori" or "a-priori".
        rule: The 1D rules: "gauss-hermite", "genz-keister", "leja", or a `Rule` of your own.
        max_indices: The most indices in the set Lambda.
        goal: "moments", or "surrogate" to adapt on the L2 error of the chaos.
        rho: For "a-priori", a weight for each parameter: the larger, the less it matters.

    Example:
        >>> import numpy as np, lognormal_ocp as lo
        >>> result = lo.integrate(lambda y: np.cos(y[0]), 5, lo.SparseQuadrature(tolerance=1e-8))
        >>> print(result.stopped, round(result.mean, 7))
        tolerance 0.6065307
    """

    max_solves: int = 10_000
    tolerance: float | None = None
    indicator: IndicatorName = "predicted"
    rule: Literal["gauss-hermite", "genz-keister", "leja"] | Rule = "gauss-hermite"
    max_indices: int | None = None
    goal: Goal = "moments"
    rho: Sequence[float] | None = None

    def __post_init__(self) -> None:
        keep_count(self, "max_solves")
        if self.max_indices is not None:
            keep_count(self, "max_indices")
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0)
        check_choice("indicator", self.indicator, get_args(IndicatorName))
        family_of(self.rule)
        check_choice("goal", self.goal, get_args(Goal))
        if self.rho is not None:
            if self.indicator != "a-priori":
                raise InputError('rho: only indicator = "a-priori" uses it')
            keep(self, rho=tuple(self.rho))
            for weight in self.rho:
                check_number("rho", weight, above=0, below=1e70)

    def start(self, traits: Traits, /) -> Run:
        """A new run on an integrand with these `traits`; see `Method`."""
        if traits.has_seed:
            raise InputError(
                "method: sparse quadrature cannot integrate a whole field; give the field terms "
                "(levels for wavelets), or use the multilevel method or quasi-Monte Carlo"
            )
        return Adaptation(self, traits)

    @property
    def method_capabilities(self) -> Capabilities:
        """For the quantities and the optimisers, which have to allow for a polynomial rule."""
        return Capabilities(interpolates=True, for_moments=lambda: replace(self, goal="moments"))


class Adaptation(Run):
    growth = 0.05  # a forecast costs as much as the grid is large, so small batches share one

    def __init__(self, method: SparseQuadrature, traits: Traits) -> None:
        super().__init__(traits)
        self._method, self._surpluses = method, Surpluses(traits, family_of(method.rule))
        self._grid, self._margin = self._surpluses.grid, Margin(self._surpluses.grid)
        self._indicator = self._choose_indicator()
        self._witnesses, self._trail = self._surpluses.witnesses, Trail(self._surpluses)
        self._pending, self._is_last = [ROOT], False
        self._to_confirm = 0
        """The random witnesses for which a claim is waiting."""
        self._known: Checked | None = None

    @property
    def solves(self) -> int:
        return self._grid.size

    def propose(self, room: int) -> Nodes:
        if not self._grid.size:
            return self._grid.new_nodes([ROOT])
        if self._to_confirm > self._witnesses.random:
            self._pending = []
            return self._witnesses.offer(self._surpluses.solves, self._to_confirm, room)
        batch = [] if self._is_last else self._next_indices()
        due = self._witnesses.offer(self._surpluses.solves, 0, room)
        costs = accumulate(map(self._grid.cost, batch))
        self._pending = batch[: sum(cost <= room - due.shape[0] for cost in costs)]
        # Filling up the budget with other indices would make the batch depend on it.
        self._is_last = not batch or len(self._pending) < len(batch)
        if self._pending or self._is_alone:
            return sparse.vstack([self._grid.new_nodes(self._pending), due], format="csr")
        closing = FOR_A_CLAIM if self._method.tolerance else FEWEST
        return self._witnesses.offer(self._surpluses.solves, closing, room)

    def accept(self, nodes: Nodes, values: Array) -> None:
        self._batches.append(nodes)
        self._surpluses.add(self._pending, values)
        self._trail.mark()
        self._known = None

    def weights(self) -> Array:
        return self._grid.weights

    def error(self) -> Array:
        return self._surpluses.size if self._is_alone else self._errors().of_mean

    def std_error(self) -> Array:
        return self._surpluses.size if self._is_alone else self._errors().of_std

    def summary_moments(self) -> Array:
        return self._surpluses.moments

    def moments(self, values: Array) -> Array:
        return self._grid.moments(values)

    def target(self, error: Array) -> tuple[Array, Array]:
        scale = self._surpluses.size
        if self._method.goal == "moments":
            scale = tolerance_scale(self.traits.layout.norms(self.mean()), scale)
        if self._is_alone:
            return error, scale
        errors = self._errors()
        beyond = np.maximum(error - errors.of_mean, 0)  # what a caller has added to our own
        return np.where(errors.unexplained > 0, np.inf, errors.of_goal + beyond), scale

    def confirm(self, constant: Flags) -> bool:
        wanted = for_a_claim(self.traits.dim, all_constant=bool(constant.all()))
        # A budget that is spent settles for fewer.
        enough = FEWEST if self.solves >= self._method.max_solves else wanted
        if self._witnesses.has_fixed:
            self._to_confirm = wanted
        return self._witnesses.has_fixed and self._witnesses.random >= enough

    def exhausted(self) -> bool:
        if self._is_alone or not self._witnesses.has_fixed or self._errors().unexplained.any():
            return False
        return self._errors().forecast.is_past_top_level()

    def chaos(self, output: Output, reduce: Reduce) -> Chaos | None:
        # A field's chaos takes as much memory as hundreds of fields, so it has to be asked for.
        if output.sketch and self._method.goal != "surrogate" and not output.via_chaos:
            return None
        if output.sketch:
            coefficients = reduce(self._grid.coefficients)
        else:
            coefficients = self._surpluses.coefficients[:, self.traits.layout.columns[output.name]]
        degrees, gram = sparse.vstack(self._grid.degrees, "csr"), output.gram and output.gram()
        return Chaos(degrees, coefficients.reshape(-1, *output.shape), gram)

    def chaos_error(self) -> Array:
        return self._surpluses.size if self._is_alone else self._errors().of_chaos

    def index_sets(self) -> IndexSets:
        layout, solved = self.traits.layout, self._grid.numbers
        shifts = self._surpluses.shifts.array
        contributions = {
            each.name: shifts[:, layout.columns[each.name]].reshape(-1, *each.shape)
            for each in layout.outputs
            if not each.sketch
        }
        chosen = [index for index in self._indicator.chosen if index in solved]
        costs = np.array([self._grid.cost(index) for index in solved])
        return IndexSets(self.traits.dim, chosen, list(solved), costs, contributions)

    @property
    def _is_alone(self) -> bool:
        """One node says nothing about the error, which may then be as large as the value."""
        return len(self._grid.numbers) == 1

    def _next_indices(self) -> list[Index]:
        chosen, limit = self._indicator.chosen, self._method.max_indices or sys.maxsize
        room = limit - len(chosen)
        batch = self._indicator.next_batch(self._errors, room) if room else []
        if not batch:
            self.stopped = "max_indices" if len(chosen) == limit else "rule_exhausted"
        return batch

    def _errors(self) -> Checked:
        if self._known is None:
            profits = Profits(self._surpluses, self._margin, self._method.goal)
            self._known = Checked(ErrorForecast(profits), self._trail)
        return self._known

    def _choose_indicator(self) -> indicators.Indicator:
        if self._method.indicator == "a-posteriori":
            return indicators.APosteriori(self._surpluses, self._method.goal)
        if self._method.indicator == "a-priori":
            return indicators.APriori(self._surpluses, self._method.rho)
        return indicators.Predicted(self._surpluses)
