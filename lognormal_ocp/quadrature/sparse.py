"""Dimension-adaptive sparse quadrature: the settings, and the loop that all indicators share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from lognormal_ocp.errors import InputError, Interrupted, as_count, check_choice, check_number
from lognormal_ocp.integrand import Array, Integrand
from lognormal_ocp.quadrature import indicators
from lognormal_ocp.quadrature.front import Front
from lognormal_ocp.quadrature.indices import ROOT
from lognormal_ocp.quadrature.ledger import Ledger
from lognormal_ocp.quadrature.method import Outcome, Step, yardstick
from lognormal_ocp.quadrature.outlook import Outlook
from lognormal_ocp.quadrature.rules import FAMILIES

WITNESSES_AFTER = 16
"""The solves after which the two witnesses join a batch."""


@dataclass(frozen=True, kw_only=True)
class SparseQuadrature:
    """Adaptive sparse quadrature. The arguments are the keys of a case file's `[method]`.

    It ends at `max_solves`, at `max_indices`, or when each quantity's error estimate is below
    `tolerance` times its mean. `rho` gives the a-priori indicator a weight for each
    parameter: the larger, the less the parameter matters.
    """

    max_solves: int = 10_000
    tolerance: float | None = None
    indicator: str = "predicted"
    rule: str = "gauss-hermite"
    max_indices: int | None = None
    goal: str = "moments"
    rho: Sequence[float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_solves", as_count("max_solves", self.max_solves))
        if self.max_indices is not None:
            object.__setattr__(self, "max_indices", as_count("max_indices", self.max_indices))
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0)
        check_choice("indicator", self.indicator, ["predicted", "a-posteriori", "a-priori"])
        check_choice("rule", self.rule, FAMILIES)
        check_choice("goal", self.goal, ["moments", "surrogate"])
        if self.rho is not None:
            if self.indicator != "a-priori":
                raise InputError('rho: only indicator = "a-priori" uses it')
            object.__setattr__(self, "rho", tuple(self.rho))
            for weight in self.rho:
                check_number("rho", weight, above=0, below=1e70)

    @property
    def _expands_fields(self) -> bool:
        return self.goal == "surrogate"

    def _rho(self, dim: int, sizes: Array | None) -> Array:
        if self.rho is None:
            return indicators.default_rho(dim, sizes)
        if len(self.rho) != dim:
            raise InputError(f"rho: needs one weight per parameter, {dim}, not {len(self.rho)}")
        return np.array(self.rho, dtype=float)

    def _first_node(self, dim: int) -> Array:
        self._rho(dim, None)  # refuses a list of the wrong length
        return np.zeros(dim)

    def _run(self, integrand: Integrand, on_step: Callable[[Step], None]) -> Outcome:
        return Adaptation(self, integrand).run(on_step)


class Adaptation:
    """One run of the adaptive loop."""

    def __init__(self, method: SparseQuadrature, integrand: Integrand) -> None:
        self.method = method
        self.ledger = Ledger(integrand, FAMILIES[method.rule])
        self.indicator = self._indicator(integrand)
        self._front = Front(self.ledger.grid)
        self._surveyed: tuple[int, Outlook] | None = None

    def run(self, on_step: Callable[[Step], None]) -> Outcome:
        grid, reported = self.ledger.grid, 0
        self.ledger.solve([ROOT])
        stopped = None
        while stopped is None:
            stopped = self._advance()
            # A survey costs as much as the grid is large, so small batches share one.
            if grid.size > reported and (stopped or grid.size >= 1.05 * reported):
                reported = grid.size
                on_step(step := self._step())
                stopped = self._verdict() or stopped
        return Outcome(grid, self.ledger.heads, step, stopped, expansion=grid)

    def _advance(self) -> str | None:
        """Solves one batch; returns the reason if it has to be the last."""
        grid, limit = self.ledger.grid, self.method.max_indices or math.inf
        room = int(min(limit - len(self.indicator.chosen), self.method.max_solves))
        if room == 0:
            return "max_indices"
        batch = self.indicator.next_batch(self._outlook, room)
        if not batch:
            return "max_indices" if len(self.indicator.chosen) == limit else "rule_exhausted"
        left = self.method.max_solves - grid.size
        witnesses = not self.ledger.witnessed and grid.size >= WITNESSES_AFTER and left >= 2
        costs = accumulate(map(grid.cost, batch))
        fitting = sum(cost <= left - 2 * witnesses for cost in costs)
        if fitting or witnesses:
            try:
                self.ledger.solve(batch[:fitting], witnesses)
            except Interrupted:
                return "interrupted"
        return "max_solves" if fitting < len(batch) else None

    def _outlook(self) -> Outlook:
        size = self.ledger.grid.size
        if self._surveyed is None or self._surveyed[0] != size:
            self._surveyed = size, Outlook(self.ledger, self._front, self.method.goal)
        return self._surveyed[1]

    def _step(self) -> Step:
        ledger = self.ledger
        # One node says nothing about the error, which may then be as large as the value.
        error = self._outlook().mean_error if ledger.grid.size > 1 else ledger.size
        return Step(ledger.grid.size, ledger.mean, error)

    def _verdict(self) -> str | None:
        if self.method.tolerance is None or not self.ledger.witnessed:
            return None
        outlook = self._outlook()
        if outlook.in_doubt:
            return None
        scale = self.ledger.size
        if self.method.goal == "moments":
            scale = yardstick(self.ledger.layout.norms(self.ledger.mean), scale)
        if np.all(outlook.goal_error <= self.method.tolerance * scale):
            return "tolerance"
        return "rule_exhausted" if outlook.exhausted else None

    def _indicator(self, integrand: Integrand) -> indicators.Indicator:
        if self.method.indicator == "a-posteriori":
            return indicators.APosteriori(self.ledger, self.method.goal)
        if self.method.indicator == "a-priori":
            return indicators.APriori(self.ledger, self.method._rho(integrand.dim, integrand.sizes))
        return indicators.Predicted(self.ledger)
