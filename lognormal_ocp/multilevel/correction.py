"""One level of a hierarchy: the integral of its difference, by the rule that does best there."""

import numpy as np

from lognormal_ocp.integrand import Array, Integers, Layout, Nodes, Output, ratio
from lognormal_ocp.multilevel.meshes.difference import MeshDifference
from lognormal_ocp.multilevel.rules import (
    BaseSparseTerm,
    DeterministicTerm,
    LevelRule,
    RemainderTerm,
    SampledTerm,
    SparseTerm,
    Term,
)
from lognormal_ocp.quadrature.sampling import LEAST_SAMPLES_TO_STOP
from lognormal_ocp.study.evaluator import Evaluator

SAMPLED, SPARSE, BOTH = "quasi-monte-carlo", "sparse", "sparse + quasi-monte-carlo"
LOOK_AHEAD = 1 / 4
"""Rules race to this share of the error. A goal from the tolerance would spoil a resumed run."""
SPREAD_SHARE = 0.1
"""In the race, the weight of a standard deviation's error against the mean's."""
WORTH_A_TRIAL = 4
"""A rule is tried once the leader is forecast to need so many times the solves of its pilot."""
FAIR_SHARE = 1 / 4
"""The trailing rule keeps this share of the solves, over how many times more it seems to need."""
CALL_OVERHEAD, SET_UP, LEAST_SET_UP = 250, 100, 6e5
"""What a solve costs besides its unknowns; a level's set-up, in solves; and its fixed part."""
GRID_OVERHEAD = 1000
"""The work of a sparse grid's bookkeeping, for each node."""


def work(unknowns: float) -> float:
    """Of one solve. It is a model and no clock, so that all ranks and all runs choose alike."""
    return float((CALL_OVERHEAD + unknowns) ** 1.1)


def opening_work(unknowns: float, pilot: int) -> float:
    return LEAST_SET_UP + (SET_UP + pilot) * work(unknowns)


class Correction:
    def __init__(
        self,
        difference: MeshDifference,
        evaluator: Evaluator,
        seed: int,
        coarser: "Correction | None",
    ) -> None:
        self.difference, self.evaluator, self._coarser = difference, evaluator, coarser
        self.level: int = coarser.level + 1 if coarser else 0
        self.base: Correction = coarser.base if coarser else self
        self.layout = Layout(difference.outputs)
        self.work = work(difference.unknowns) + (
            work(coarser.difference.unknowns) if coarser else 0
        )
        self.solves = 0
        self.samples: list[Array] = []
        """The summaries of the sampled batches: all if any output is ranked, or else the first."""
        self._rules = self._contenders(np.random.default_rng([seed, self.level]))
        self.leader = self._rules[0]
        """The rule whose result counts."""
        if coarser:
            names = {each.name: each for each in self._rules}
            self.leader = names.get(coarser.leader.name, self.leader)

    @property
    def moments(self) -> Array:
        """The mean and the variance of each column of the summary."""
        mean, variance = self.leader.moments
        return np.array([mean - self.difference.offset, variance])

    @property
    def can_advance(self) -> bool:
        return any(each.can_advance for each in self._allowed())

    def start(self, room: int) -> bool:
        """Solves the leader's pilot, if there is room."""
        return self._try(self.leader, room)

    def gain(self, channels: Array) -> float:
        """The share of the error that a unit of work would take away."""
        gain = max(self.leader.gains(self._padded(channels)))
        return (gain if gain >= 0 else 1 / self.solves) / self.work

    def advance(self, room: int, channels: Array) -> None:
        """One batch, to lower the largest error as it is weighted by `channels`."""
        of_means, channels = self._padded(channels), self._with_spreads(channels)
        goal = max(LOOK_AHEAD * (self.leader.error * channels).max(), 1e-300)
        rule = self._most_promising(goal, channels)
        if rule.is_ready:
            rule.advance(room, of_means)
        else:
            self._try(rule, room)
        ready = [each for each in self._allowed() if each.is_ready]
        self.leader = min(
            ready, key=lambda each: (each.error * channels).max(), default=self.leader
        )

    def unconfirmed(self) -> Term | None:
        """A term that needs more nodes before a claim. Level 0 has to have met the rare events."""
        least = 0 if self.level else LEAST_SAMPLES_TO_STOP
        return next((each for each in self.leader.terms if not each.confirm(least)), None)

    def values(self, output: Output, most: int | None = None) -> Array:
        """Two rows: a ranked output's values at the first samples, here and a level below."""
        layout, samples = self.layout, np.concatenate(self.samples)[:most]
        place = [each.name for each in layout.outputs if each.is_ranked].index(output.name)
        fine = samples[:, 2 * layout.summary_width + place]
        change = samples[
            :, layout.columns[output.name].start + layout.summary_width * bool(output.event)
        ]
        return np.array([fine, fine - change])

    def field_mean(self, columns: slice) -> Array:
        weights = np.zeros(self.solves)
        for each in self.leader.terms:
            weights[each.numbers] = each.weights()
        return np.asarray(self.evaluator.reduce(columns, lambda values: weights[None] @ values)[0])

    def _contenders(self, random: np.random.Generator) -> list[LevelRule]:
        """The first starts on level 0."""
        traits, (seed, other) = self.evaluator.traits, random.integers(2**62, size=2).tolist()
        if not traits.is_random:
            return [LevelRule(SPARSE, DeterministicTerm(traits, self._solve))]
        sampled = LevelRule(SAMPLED, SampledTerm(traits, self._sample, seed))
        grid = (
            SparseTerm(traits, self._solve)
            if self.level
            else BaseSparseTerm(traits, self._solve, self.difference)
        )
        grid.price += GRID_OVERHEAD / self.work
        if any(each.event or each.quantiles for each in self.layout.outputs):
            return [sampled]
        if not traits.has_seed:
            return [LevelRule(SPARSE, grid), sampled]
        both = LevelRule(BOTH, grid, RemainderTerm(traits, self._solve, other))
        return [sampled, both] if traits.dim > 1 else [sampled]

    def _allowed(self) -> list[LevelRule]:
        """A grid that trails on the coarser level would trail here, where it has fewer nodes."""
        sampled = [each for each in self._rules if each.name == SAMPLED]
        has_trailed = self._coarser and self._coarser.leader.name == SAMPLED
        return sampled if has_trailed and sampled else self._rules

    def _most_promising(self, goal: float, channels: Array) -> LevelRule:
        rules = [each for each in self._allowed() if each.can_advance]
        needs = {each: each.solves_until(goal, channels) for each in rules if each.is_ready}
        least = min(needs.values(), default=np.inf)
        for each in rules:
            if each not in needs:
                if self.solves + least >= WORTH_A_TRIAL * each.pilot:
                    return each
            elif each.solves * needs[each] < FAIR_SHARE * self.solves * least:
                return each
        return min(needs, key=needs.__getitem__)

    def _try(self, rule: LevelRule, room: int) -> bool:
        limit = self.solves + room
        for term in rule.terms:
            while not term.is_ready and not term.has_ended:
                term.advance(limit - self.solves)
        if not rule.is_ready:
            self._rules.remove(rule)
        return rule.is_ready

    def _padded(self, channels: Array) -> Array:
        """The features that are left out have no say."""
        return np.pad(channels, (0, self.evaluator.traits.layout.channel_count - len(channels)))

    def _with_spreads(self, channels: Array) -> Array:
        """In the race, the error of a standard deviation counts a little too."""
        base, layout = self.base, self.layout
        stds = np.sqrt(layout.per_channel(base.moments[1, : layout.summary_width]))
        return self._padded(np.append(channels, SPREAD_SHARE * ratio(channels, 2 * stds)))

    def _solve(self, nodes: Nodes) -> tuple[Array, Integers]:
        values = self.evaluator.summaries(nodes)
        self.solves += len(values)
        return values, np.arange(self.solves - len(values), self.solves)

    def _sample(self, nodes: Nodes) -> tuple[Array, Integers]:
        values, numbers = self._solve(nodes)
        if not self.samples or any(each.is_ranked for each in self.layout.outputs):
            self.samples.append(values - self.difference.offset)
        return values, numbers
