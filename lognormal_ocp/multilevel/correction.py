"""One term E[Q_l - Q_(l-1)] of the telescoping sum, by the rule that does best on that level.

Sparse quadrature is best for smooth integrands, and quasi-Monte Carlo for rough ones. So the rules
of `rules.py` compete. Each forecasts the solves that it needs to lower the error by a fixed factor,
the cheaper one advances, and the one with the smaller error gives the result. This competition, the
model of the work and their constants are our own heuristics. `estimator.py` has a `Correction` for
each level; that of level 0 is E[Q_0].

A rule's *pilot* is the first solves that it needs to estimate its error, after which it is *ready*.
An *output* is a named part of Q. A node's *summary* is its row of values, with a short sketch in
place of each field. `meshes/difference.py` lays it out in three blocks, with w = `summary_width`
of Q's layout:

    columns 0 to w     the change of Q from the mesh before, for the first moment
    columns w to 2w    the change of (Q - c)^2 about a typical value c, for the second moment
    from 2w on         the values on this mesh of the scalars that have quantiles or an event

For an event such as Q > 3, the first block is for its indicator, and the other two for the *smooth
value* Q. A *channel* is one number or one entire sketch. `priorities` has a factor for the error of
each of Q's channels. It is 1 over the channel's present total error, or 0 if that is small enough;
`advance` gets it multiplied by the factor by which extrapolation amplifies this level's error.
"""

from collections.abc import Sequence

import numpy as np

from lognormal_ocp.integrand import Array, Integers, Layout, Nodes, Output, ratio
from lognormal_ocp.multilevel import rules
from lognormal_ocp.multilevel.meshes.difference import MeshDifference
from lognormal_ocp.multilevel.rules import Integrator, LevelRule
from lognormal_ocp.quadrature.sampling import MIN_SAMPLES_TO_STOP
from lognormal_ocp.study.evaluator import Evaluator

SAMPLING_RULE = "quasi-monte-carlo"
"""The name in `result.levels` of the rule that only samples."""
FORECAST_ERROR_SHARE = 1 / 4
"""Rules forecast their way to this share of the error.

A goal that came from the tolerance would choose other nodes in a run resumed with a tighter one.
"""
STD_ERROR_PRIORITY = 0.1
"""When rules compete, a standard deviation's error counts this much against the mean's."""
MIN_PILOTS_FOR_NEW_RULE = 4
"""A rule is first tried once the level is forecast to take this many times that rule's pilot."""
TRAILING_RULE_SHARE = 1 / 4
"""The worse rule keeps this share of the solves, divided by the ratio of the two forecasts."""
SOLVE_OVERHEAD_UNKNOWNS = 250
"""The fixed cost of a solve is that of this many further unknowns."""
SET_UP_SOLVES = 100
"""Setting up a level costs as much as this many of its solves, besides `SET_UP_WORK`."""
SET_UP_WORK = 6e5
"""The work of setting up a level, however small it is."""
GRID_WORK_PER_NODE = 1000
"""The work of a sparse grid's bookkeeping for each of its nodes."""


def solve_work(unknowns: float) -> float:
    """Returns the work of one solve. It is not timed, so that all ranks and runs choose alike."""
    # The exponent is a heuristic for solvers whose cost grows a little faster than linearly.
    return float((SOLVE_OVERHEAD_UNKNOWNS + unknowns) ** 1.1)


class Correction:
    """The integral of a level's `difference`. `coarser` has the corrections of all lower levels."""

    def __init__(
        self,
        difference: MeshDifference,
        evaluator: Evaluator,
        seed: int,
        coarser: Sequence["Correction"],
    ) -> None:
        self.difference = difference
        self.evaluator = evaluator
        self._coarser = coarser
        self.number = len(coarser)
        """The level l."""
        self.layout = layout = Layout(difference.outputs)
        """The layout of Q, which is that of each of the summary's first two blocks."""
        self.is_number = layout.flags([not output.sketch for output in layout.outputs])
        """For each channel, whether it is a number and not a field."""
        self.is_event = layout.flags([bool(output.event) for output in layout.outputs])
        self.work = sum(solve_work(level.difference.unknowns) for level in [self, *coarser[-1:]])
        """The work of one node, which is solved on this mesh and on the one before."""
        self.solves = 0
        self.samples: list[Array] = []
        """The sampling rule's summaries, with an array of shape (nodes, columns) for each batch.

        All batches are kept if a scalar has quantiles or an event, and otherwise only the first.
        """
        self._rules = self._candidates(np.random.default_rng([seed, self.number]))
        inherited = [rule for rule in self._rules if coarser and rule.name == coarser[-1].rule.name]
        self.rule: LevelRule = (inherited or self._rules)[0]
        """The selected rule, whose result counts. At first it is that of the level before."""

    @property
    def moments(self) -> Array:
        """Two rows: the mean and the variance of each column of the summary, by the selected rule.

        The `offset` is taken off again. It is a constant in each summary, which makes the rules
        judge a small change on the scale of its quantity.
        """
        mean, variance = np.asarray(sum(integrator.moments for integrator in self.rule.integrators))
        return np.array([mean - self.difference.offset, variance])

    @property
    def can_advance(self) -> bool:
        return any(rule.can_advance for rule in self._allowed_rules())

    def next_level_work(self, dimension: int) -> float:
        """Returns the work of setting up the next level, and of solving this rule's pilot there."""
        unknowns = self.difference.unknowns * 2**dimension
        return SET_UP_WORK + (SET_UP_SOLVES + self.rule.pilot) * solve_work(unknowns)

    def solve_pilot(self, rule: LevelRule, max_nodes: int) -> bool:
        """Solves a rule's pilot, and returns whether it is ready. If not, the rule is dropped."""
        max_solves = self.solves + max_nodes
        for integrator in rule.integrators:
            while not integrator.is_ready and not integrator.has_ended:
                integrator.advance(max_solves - self.solves)
        if not rule.is_ready:
            self._rules.remove(rule)
        return rule.is_ready

    def gain(self, priorities: Array) -> float:
        """Returns the share of this level's error that a unit of work would remove."""
        gain = max(self.rule.gains(self._padded(priorities)))
        # -1 means that the selected rule has ended. Another may go on, and is credited with an
        # error that falls as 1 / solves.
        return (gain if gain >= 0 else 1 / self.solves) / self.work

    def advance(self, max_nodes: int, priorities: Array) -> None:
        """Advances the most promising rule by at most `max_nodes`, and selects the rule anew.

        A rule that is not ready solves its pilot. Otherwise the integrator that gains most takes a
        step, which for a sparse grid is several batches.
        """
        with_stds = self._with_std_priorities(priorities)
        rule = self._most_promising(with_stds)
        if rule.is_ready:
            rule.integrators[np.argmax(rule.gains(self._padded(priorities)))].advance(max_nodes)
        else:
            self.solve_pilot(rule, max_nodes)
        ready = [rule for rule in self._allowed_rules() if rule.is_ready]
        self.rule = min(ready, key=lambda rule: (rule.error * with_stds).max(), default=self.rule)

    def unconfirmed(self) -> Integrator | None:
        """Returns an integrator that needs more nodes before the tolerance is claimed, if any."""
        min_samples = 0 if self.number else MIN_SAMPLES_TO_STOP  # Level 0 must meet rare events.
        return next((i for i in self.rule.integrators if not i.is_confirmed(min_samples)), None)

    def sampled_values(self, output: Output, max_samples: int | None = None) -> Array:
        """Returns two rows: an output's values at the first samples, here and a level below.

        The output is a scalar with quantiles or an event. For an event, these are its smooth
        values, and not 0 or 1. On level 0 the second row is zero.
        """
        layout, samples = self.layout, np.concatenate(self.samples)[:max_samples]
        third_block = [other.name for other in layout.outputs if other.needs_distribution]
        fine = samples[:, 2 * layout.summary_width + third_block.index(output.name)]
        # The change from the level below is in the first block, or for an event in the second.
        column = layout.columns[output.name].start + (layout.summary_width if output.event else 0)
        return np.array([fine, fine - samples[:, column]])

    def field_mean(self, columns: slice) -> Array:
        """Returns the mean, by the selected rule, of the field that is stored in these columns."""
        weights = np.zeros(self.solves)
        for integrator in self.rule.integrators:
            weights[integrator.node_numbers] = integrator.weights()
        return np.asarray(self.evaluator.reduce(columns, lambda values: weights[None] @ values)[0])

    def _candidates(self, random: np.random.Generator) -> list[LevelRule]:
        """Returns the rules that suit this integrand. Level 0 starts with the first of them."""
        difference, traits = self.difference, self.difference.traits
        if not traits.is_random:
            return [LevelRule("sparse", rules.DeterministicIntegrator(difference, self._solve))]
        seed, other_seed = random.integers(2**62, size=2).tolist()
        sampling = LevelRule(SAMPLING_RULE, rules.SobolIntegrator(difference, self._sample, seed))
        if any(output.event or output.quantiles for output in difference.outputs):
            return [sampling]  # A grid fits no jump, and gives no samples for quantiles.
        grid_class = rules.SparseIntegrator if self.number else rules.BaseSparseIntegrator
        grid = grid_class(difference, self._solve)
        grid.cost += GRID_WORK_PER_NODE / self.work
        # An untruncated field has a *seed parameter*, the last of the `dim`. It draws the
        # remainder, the scales beyond the modes, which must be sampled. If it is the only
        # parameter, there is no mode for a grid.
        if not traits.has_seed:
            return [LevelRule("sparse", grid), sampling]
        remainder = rules.RemainderIntegrator(difference, self._solve, other_seed)
        combined = LevelRule("sparse + quasi-monte-carlo", grid, remainder)
        return [sampling, combined] if traits.dim > 1 else [sampling]

    def _allowed_rules(self) -> list[LevelRule]:
        """Returns the rules that may advance. Once sampling wins on a level, the next one samples.

        A grid that does worse on the coarser level would do worse here, where it has fewer nodes.
        """
        sampling = [rule for rule in self._rules if rule.name == SAMPLING_RULE]
        coarser_samples = self._coarser and self._coarser[-1].rule.name == SAMPLING_RULE
        return sampling if coarser_samples and sampling else self._rules

    def _most_promising(self, priorities: Array) -> LevelRule:
        """Returns the rule with the cheapest forecast, unless another is due a pilot or more nodes.

        Here the `priorities` cover all channels of the summary.
        """
        goal = max(FORECAST_ERROR_SHARE * (self.rule.error * priorities).max(), 1e-300)
        candidates = [rule for rule in self._allowed_rules() if rule.can_advance]
        needs = {rule: rule.solves_until(goal, priorities) for rule in candidates if rule.is_ready}
        min_need = min(needs.values(), default=np.inf)
        for rule in candidates:
            if rule not in needs:
                if self.solves + min_need >= MIN_PILOTS_FOR_NEW_RULE * rule.pilot:
                    return rule
            elif rule.solves * needs[rule] < TRAILING_RULE_SHARE * self.solves * min_need:
                return rule
        return min(needs, key=lambda rule: needs[rule])

    def _padded(self, priorities: Array) -> Array:
        """Extends priorities with zeros to all channels of the summary."""
        return np.pad(priorities, (0, self.evaluator.traits.layout.channel_count - len(priorities)))

    def _with_std_priorities(self, priorities: Array) -> Array:
        """Adds priorities for the second moments, whose error e moves a std by e / (2 std)."""
        base, layout = self._coarser[0] if self._coarser else self, self.layout
        stds = np.sqrt(layout.per_channel(base.moments[1, : layout.summary_width]))
        return self._padded(np.append(priorities, STD_ERROR_PRIORITY * ratio(priorities, 2 * stds)))

    def _solve(self, nodes: Nodes) -> tuple[Array, Integers]:
        """Returns the summaries at the nodes, and the nodes' numbers among all of this level's."""
        values = self.evaluator.summaries(nodes)
        self.solves += len(values)
        return values, np.arange(self.solves - len(values), self.solves)

    def _sample(self, nodes: Nodes) -> tuple[Array, Integers]:
        """Solves a batch of the sampling rule, and keeps it among the `samples` if it is needed."""
        values, numbers = self._solve(nodes)
        if not self.samples or any(output.needs_distribution for output in self.layout.outputs):
            self.samples.append(values - self.difference.offset)
        return values, numbers
