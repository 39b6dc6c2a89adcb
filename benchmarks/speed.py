"""The time for one more node, against the textbook loop on the same nodes."""

import cProfile
import pstats
import time

import numpy as np
from scipy import sparse

import lognormal_ocp as lo
from benchmarks.common import alone, rule_nodes, sine_problem, table, timed
from benchmarks.textbook import Loop
from lognormal_ocp.pde.coefficient import Coefficient
from lognormal_ocp.pde.linear.stiffness import Stiffness
from lognormal_ocp.solvers import lanes

CASES = [
    ("interval", 1024, 1000, 10_000, 1000, 2),
    ("square", 128, 300, 1500, 16, 17),
    ("cube", 24, 300, 1500, 5, 50),
]
"""The shape, the cells, two budgets, the loops' nodes in each round, and the target speed-up."""
ROUNDS = 3
PROFILED = {"assembly": Stiffness.values, "exp(kappa)": Coefficient.__call__}
"""The Python functions whose share of the time is reported, beside the C kernels."""


def measure(shape, cells, few, many, sample):
    """Returns three times for a node, our set-up, our difference from `direct`, and a profile."""
    began = time.perf_counter()
    problem, quantities = sine_problem(shape, cells)

    def run(budget):
        return lo.expectation(problem, quantities, lo.SparseQuadrature(max_solves=budget))

    run(1)
    setup = time.perf_counter() - began
    later = sparse.lil_array(rule_nodes(problem, quantities, many)[few:])
    nodes = [dict(zip(*row, strict=True)) for row in zip(later.rows, later.data, strict=True)]
    loops, rounds = [Loop(shape, cells), Loop(shape, cells, reuse=True)], []
    for seed in range(ROUNDS):  # The methods take turns, as the machine's speed drifts.
        (short, t_short), (long, t_long) = timed(run, few), timed(run, many)
        picks = np.random.default_rng(seed).choice(nodes, sample)
        theirs = [timed(list, map(loop.solve, picks))[1] / sample for loop in loops]
        rounds.append([(t_long - t_short) / (long.solves - short.solves), *theirs])

    method = lo.SparseQuadrature(max_solves=60)
    direct = lo.expectation(*sine_problem(shape, cells, solver="direct"), method).mean
    return np.median(rounds, axis=0), setup, abs(run(60).mean / direct - 1), shares(run, many)


def shares(run, budget):
    """Returns a text with the five largest shares of a run's time."""
    parts, call = {}, lanes.Lanes.call

    def counting(self, name, *arguments):
        parts[f"`{name}`"] = parts.get(f"`{name}`", 0) + timed(call, self, name, *arguments)[1]

    lanes.Lanes.call = counting
    with cProfile.Profile() as profile:
        result, total = timed(run, budget)
    lanes.Lanes.call = call
    calls = pstats.Stats(profile).stats
    for name, function in PROFILED.items():
        if (key := cProfile.label(function.__code__)) in calls:
            *_, parts[name], _ = calls[key]  # The time includes that of the functions it calls.
    parts["quadrature"] = result.seconds["bookkeeping"]
    largest = sorted(parts.items(), key=lambda part: -part[1])[:5]
    return ", ".join(f"{name} {seconds / total:.0%}" for name, seconds in largest)


def blocks():
    rows, profiles = [], []
    for shape, cells, few, many, sample, target in CASES:
        (ours, textbook, reusing), setup, difference, parts = alone(
            measure, shape, cells, few, many, sample
        )
        times = [
            f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"
            for seconds in (textbook, reusing, ours)
        ]
        speed_ups = f"**{textbook / ours:.1f}** ({target})", f"{reusing / ours:.1f}"
        rows.append(
            [f"{shape}, {cells}", *times, *speed_ups, f"{setup:.0f} s", f"{difference:.0e}"]
        )
        profiles.append([shape, parts])
    header = [
        "mesh",
        "textbook",
        "reused LU",
        "ours",
        "speed-up over textbook (target)",
        "speed-up over reused LU",
    ]
    yield "speed", table([*header, "our set-up", "against `direct`"], rows)
    yield "profile", table(["mesh", "largest shares of our time"], profiles)
