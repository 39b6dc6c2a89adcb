"""Dimension-adaptive sparse quadrature: its settings, and the run that all indicators share.

This is Algorithm 1 of Chen and Ghattas (arXiv:1903.05547), which goes back to Gerstner and Griebel,
"Dimension-adaptive tensor-product quadrature" (2003). The lines of the algorithm are here:

    3        Lambda = {0}, and solve at y = 0               `SparseRun.propose`, first call
    4        while |Lambda| < N_max                         `SparseRun._next_indices`
    5 to 13  add the best neighbour nu to Lambda            `indicators.py`
    14       Q_Lambda[psi] += Delta_nu[psi]                 `SparseRun.accept`

The driver (`study/driver.py`) calls `propose` and `accept` in turn, and solves the nodes in
between. The batches of several indices, the error estimates, and the validation nodes off the grid
at which those estimates are tested, are our own additions; see `estimation/`.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Literal, get_args

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, check_choice, check_number, normalise_count_field
from lognormal_ocp.integrand import Array, Flags, Nodes, Output, Traits
from lognormal_ocp.quadrature.capabilities import Capabilities
from lognormal_ocp.quadrature.chaos import Chaos
from lognormal_ocp.quadrature.indices import ROOT, Index, IndexSets
from lognormal_ocp.quadrature.method import Reduce, Run, tolerance_scale
from lognormal_ocp.quadrature.rules import Rule, family_of
from lognormal_ocp.quadrature.sparse import indicators
from lognormal_ocp.quadrature.sparse.estimation.error_estimates import ValidatedErrors
from lognormal_ocp.quadrature.sparse.estimation.profits import AdaptationGoal, Profits
from lognormal_ocp.quadrature.sparse.estimation.validation import HYPERCUBE_NODES, MIN_RANDOM_NODES
from lognormal_ocp.quadrature.sparse.margin import ReducedMargin
from lognormal_ocp.quadrature.sparse.surpluses import Surpluses
from lognormal_ocp.reprs import Settings

IndicatorName = Literal["predicted", "a-posteriori", "a-priori"]


@dataclass(frozen=True, kw_only=True, repr=False)
class SparseQuadrature(Settings):
    """Dimension-adaptive sparse quadrature: the method for smooth integrands.

    Args:
        max_solves: The largest number of nodes to solve. It is never exceeded.
        tolerance: Stops when each quantity's error is below this times its mean, or times a tenth
            of its root mean square if that is more.
        indicator: How indices are chosen: by the paper's "a-posteriori" or "a-priori" indicator, or
            by our own "predicted" one, which predicts contributions before it solves for them.
        rule: The 1D rules: "gauss-hermite", "genz-keister", "leja", or a `Rule` of your own.
        max_indices: The largest number of indices in the set Lambda, the paper's N_max.
        goal: "moments", or "surrogate" to adapt on the L2 error of the chaos.
        rho: For "a-priori", the weights rho_j of the paper's equation (3.27). The larger a weight
            is, the less its parameter matters.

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
    goal: AdaptationGoal = "moments"
    rho: Sequence[float] | None = None

    def __post_init__(self) -> None:
        normalise_count_field(self, "max_solves")
        if self.max_indices is not None:
            normalise_count_field(self, "max_indices")
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0)
        check_choice("indicator", self.indicator, get_args(IndicatorName))
        family_of(self.rule)  # This checks the rule.
        check_choice("goal", self.goal, get_args(AdaptationGoal))
        if self.rho is not None:
            if self.indicator != "a-priori":
                raise InputError('rho: only indicator = "a-priori" uses it')
            object.__setattr__(self, "rho", tuple(self.rho))  # The dataclass is frozen.
            for weight in self.rho:
                check_number("rho", weight, above=0, below=1e70)  # (3.27) takes its fourth power.

    def start(self, traits: Traits, /) -> Run:
        """Returns a new run for an integrand with these `traits`; see `Method`."""
        if traits.has_seed:  # The last parameter seeds a random draw, so psi is not smooth in it.
            raise InputError(
                "method: sparse quadrature cannot integrate an untruncated field; give the field "
                "terms (levels for wavelets), or use the multilevel method or quasi-Monte Carlo"
            )
        return SparseRun(self, traits)

    @property
    def method_capabilities(self) -> Capabilities:
        """States that the rule interpolates, which the quantities and optimisers allow for."""
        return Capabilities(interpolates=True, for_moments=lambda: replace(self, goal="moments"))


class SparseRun(Run):
    """One run of `SparseQuadrature`.

    A batch has the new nodes of some indices, followed by the validation nodes that are due.
    Of those, two are fixed and the others random; see `estimation/validation.py`. With the root
    nu = 0 alone, nothing is known of the error, so it is taken to be `rms`, the value's own size.
    A residual is *unexplained* if it is too large for the predicted error to be right.
    """

    growth = 0.05  # An estimate costs in proportion to the grid, so small batches share one.

    def __init__(self, method: SparseQuadrature, traits: Traits) -> None:
        super().__init__(traits)
        self._method, self._surpluses = method, Surpluses(traits, family_of(method.rule))
        self._grid, self._validation = self._surpluses.grid, self._surpluses.validation
        self._margin, self._indicator = ReducedMargin(self._grid), self._make_indicator()
        self._pending = [ROOT]
        """The indices of the batch that was proposed last."""
        self._is_finished = False
        """Whether the grid has stopped growing, for lack of indices or of solves."""
        self._validation_wanted = 0
        """The number of random validation nodes for which `confirm` is waiting."""
        self._cached_errors: ValidatedErrors | None = None

    @property
    def solves(self) -> int:
        return self._grid.size

    def propose(self, room: int) -> Nodes:
        """Returns the next batch, of at most `room` nodes. An empty one ends the run."""
        if not self._grid.size:
            return self._grid.new_nodes([ROOT])
        if self._validation_wanted > self._validation.random_count:
            self._pending = []
            return self._validation.propose(self._surpluses.solves, self._validation_wanted, room)
        batch = [] if self._is_finished else self._next_indices()
        due = self._validation.propose(self._surpluses.solves, wanted=0, remaining_solves=room)
        costs = accumulate(map(self._grid.cost, batch))
        self._pending = batch[: sum(cost <= room - due.shape[0] for cost in costs)]
        # A batch that the budget cuts short is the last. Using up the remaining solves on other
        # indices would make the nodes depend on the budget.
        self._is_finished = not batch or len(self._pending) < len(batch)
        if self._pending or self._has_only_root:
            return sparse.vstack([self._grid.new_nodes(self._pending), due], format="csr")
        wanted_at_end = HYPERCUBE_NODES if self._method.tolerance else MIN_RANDOM_NODES
        return self._validation.propose(self._surpluses.solves, wanted_at_end, room)

    def accept(self, nodes: Nodes, values: Array) -> None:
        self._batches.append(nodes)
        self._surpluses.add(self._pending, values)
        self._cached_errors = None

    def weights(self) -> Array:
        return self._grid.weights

    def error(self) -> Array:
        return self._surpluses.rms if self._has_only_root else self._errors().of_mean

    def std_error(self) -> Array:
        """Returns the estimated error of the standard deviation, for each channel."""
        return self._surpluses.rms if self._has_only_root else self._errors().of_std

    def chaos_error(self) -> Array:
        return self._surpluses.rms if self._has_only_root else self._errors().of_chaos

    def summary_moments(self) -> Array:
        return self._surpluses.moments

    def moments(self, values: Array) -> Array:
        return self._grid.moments(values)

    def target(self, error: Array) -> tuple[Array, Array]:
        """Returns the goal's error and its scale. An unexplained residual makes it infinite."""
        scale = self._surpluses.rms
        if self._method.goal == "moments":
            scale = tolerance_scale(self.traits.layout.norms(self.mean()), scale)
        if self._has_only_root:
            return error, scale
        errors = self._errors()
        # The caller's `error` may exceed this run's own estimate, and that excess is kept.
        added_by_caller = np.maximum(error - errors.of_mean, 0)
        return np.where(errors.unexplained > 0, np.inf, errors.of_goal + added_by_caller), scale

    def confirm(self, constant: Flags) -> bool:
        """Returns whether enough validation nodes are solved.

        Once the fixed ones are, this also makes the next batch add the missing random ones.
        """
        if not self._validation.has_fixed:
            return False
        self._validation_wanted = wanted = self._validation.needed_to_stop(bool(constant.all()))
        is_spent = self.solves >= self._method.max_solves
        return self._validation.random_count >= (MIN_RANDOM_NODES if is_spent else wanted)

    def exhausted(self) -> bool:
        """Returns whether nearly all of the error lies past the highest level of the rule."""
        if self._has_only_root or not self._validation.has_fixed:
            return False
        return not self._errors().unexplained.any() and self._errors().predicted.is_past_top_level()

    def chaos(self, output: Output, reduce: Reduce) -> Chaos | None:
        """Returns an output's expansion. A field, which has a `sketch`, mostly gets None.

        It gets one for the goal "surrogate", or if a probability is to be sampled `via_chaos`.
        """
        if not output.sketch:
            coefficients = self._surpluses.coefficients[:, self.traits.layout.columns[output.name]]
        elif self._method.goal == "surrogate" or output.via_chaos:
            coefficients = reduce(self._grid.coefficients)
        else:  # A field's chaos takes the memory of hundreds of fields, so it has to be asked for.
            return None
        degrees, gram = sparse.vstack(self._grid.degrees, "csr"), output.gram and output.gram()
        return Chaos(degrees, coefficients.reshape(-1, *output.shape), gram)

    def index_sets(self) -> IndexSets:
        """Returns the index sets, with the contributions to each output that is not a field."""
        solved, columns = self._grid.numbers, self.traits.layout.columns
        to_mean = self._surpluses.to_mean.array
        outputs = [output for output in self.traits.layout.outputs if not output.sketch]
        contributions = {o.name: to_mean[:, columns[o.name]].reshape(-1, *o.shape) for o in outputs}
        chosen = [index for index in self._indicator.chosen if index in solved]
        costs = np.array([self._grid.cost(index) for index in solved])
        return IndexSets(self.traits.dim, chosen, list(solved), costs, contributions)

    @property
    def _has_only_root(self) -> bool:
        return len(self._grid.numbers) == 1

    def _next_indices(self) -> list[Index]:
        """Returns the indicator's next batch. If there is none, it sets the reason in `stopped`."""
        chosen, limit = self._indicator.chosen, self._method.max_indices or sys.maxsize
        max_new = limit - len(chosen)
        batch = self._indicator.next_batch(self._errors, max_new) if max_new else []
        if not batch:
            self.stopped = "max_indices" if len(chosen) == limit else "rule_exhausted"
        return batch

    def _errors(self) -> ValidatedErrors:
        """Returns the error estimates, which are computed at most once after each batch."""
        if self._cached_errors is None:
            profits = Profits(self._surpluses, self._margin, self._method.goal)
            self._cached_errors = ValidatedErrors(profits)
        return self._cached_errors

    def _make_indicator(self) -> indicators.Indicator:
        if self._method.indicator == "a-posteriori":
            return indicators.APosterioriIndicator(self._surpluses, self._method.goal)
        if self._method.indicator == "a-priori":
            return indicators.APrioriIndicator(self._surpluses, self._method.rho)
        return indicators.PredictedIndicator(self._surpluses)
