"""How time and memory scale with ranks and with nodes, and a simulation of many ranks."""

import heapq
import tempfile
from pathlib import Path

import numpy as np

import lognormal_ocp as lo
from benchmarks.common import (
    SQUARE,
    alone,
    command,
    peak_megabytes,
    rule_nodes,
    sine_problem,
    table,
    timed,
)
from lognormal_ocp.parallel.scheduler import chunks_of
from lognormal_ocp.solvers.batches import MAX_SOLVED_SINGLY

RANKS = [16, 64, 256, 1024]
LATENCY = 5e-6
"""The seconds that a collective call is assumed to take for each doubling of the ranks."""


def long_run(budget):
    """Returns the seconds, the peak MB and the result of the paper's case with a store."""
    with tempfile.TemporaryDirectory() as store:
        method = lo.SparseQuadrature(max_solves=budget)
        result = lo.expectation(*sine_problem("interval", 1024), method, store=store)
    return sum(result.seconds.values()), peak_megabytes(), result


def fields_run():
    """Returns the resident MB along a run whose nodes hold two fields, and the run's seconds."""
    problem, _ = sine_problem("square", 128)
    quantities, resident = {"u": lo.Quantity("state"), "z": lo.Quantity("control")}, {}

    def note(row):
        resident[row["solves"]] = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6

    result = lo.expectation(
        problem, quantities, lo.SparseQuadrature(max_solves=5000), progress=note
    )
    megabytes = [
        next(mb for n, mb in resident.items() if n >= mark) for mark in (500, 1000, 2500, 4900)
    ]
    return [*megabytes, peak_megabytes()], result.seconds


def chunk_times(shape, cells):
    """Returns the block size, and the seconds for one node and for a block along a run."""
    problem, _ = sine_problem(shape, cells)
    model, d, times = problem.model, problem.model.discretisation, []
    nodes = rule_nodes(*sine_problem(shape, 8), 10_000)
    block = model.plan.block
    model.solve(nodes[:block], d.actuators.default)
    nodes = nodes[np.argsort(-(nodes.power(2) @ d.expansion.sizes**2))]
    for start in np.linspace(100, nodes.shape[0] - 100, 12).astype(int):
        spans = slice(start, start + 1), slice(start, start + block)
        times.append([timed(model.solve, nodes[span], d.actuators.default)[1] for span in spans])
    return block, np.array(times)


def efficiency(batches, serial, block, times, ranks):
    """Returns the parallel efficiency of a simulated scheduler, with 8 collectives a batch."""

    def makespan(count, groups):
        free = [0.0] * groups
        for span in chunks_of(count, block, groups):
            single, full = times[span.start * len(times) // count]  # The farthest nodes go first.
            size = span.stop - span.start
            heapq.heapreplace(
                free,
                free[0]
                + (
                    size * single if size <= MAX_SOLVED_SINGLY < block else -(-size // block) * full
                ),
            )
        return max(free) + 8 * LATENCY * np.log2(groups)

    one, many = (serial + sum(makespan(n, groups) for n in batches) for groups in (1, ranks))
    return one / (ranks * many)


def blocks():
    rows = []
    for budget in 2000, 10_000:
        one, two = (command([*SQUARE, f"method.max_solves={budget}"], n)["seconds"] for n in (1, 2))
        adaptive = (one["solves"] + one["bookkeeping"]) / (two["solves"] + two["bookkeeping"])
        times = (f"{seconds['total']:.1f} s" for seconds in (one, two))
        rows.append(
            [f"{budget:,}", *times, f"{one['total'] / two['total']:.2f}", f"{adaptive:.2f}"]
        )
    yield "ranks", table(["nodes", "one rank", "two ranks", "speed-up", "without set-up"], rows)

    runs = {budget: [alone(long_run, budget) for _ in range(3)] for budget in (10_000, 100_000)}
    seconds = {budget: np.median([run[0] for run in three]) for budget, three in runs.items()}
    rows = [
        [
            f"{n:,}",
            f"{seconds[n]:.1f} s",
            f"{seconds[n] / seconds[10_000]:.1f}",
            f"{runs[n][0][2].seconds['bookkeeping']:.1f} s",
            f"{runs[n][0][1]:.0f} MB",
        ]
        for n in runs
    ]
    yield "long", table(["solves", "time", "ratio", "of it bookkeeping", "peak memory"], rows)

    megabytes, times = alone(fields_run)
    header = [
        "at 500 nodes",
        "1000",
        "2500",
        "5000",
        "peak, with the reduction",
        "time of the reduction",
    ]
    yield (
        "fields",
        table(header, [[*(f"{mb:.0f} MB" for mb in megabytes), f"{times['reduction']:.1f} s"]]),
    )

    rows = []
    for name, arguments in {
        "square, 128": ("square", 128),
        "cube, 48": ("cube", 48),
    }.items():
        block, times = alone(chunk_times, *arguments)
        for budget, ((_, _, result), *_) in runs.items():
            batches = np.diff([0, *(row["solves"] for row in result.history)])
            shares = (
                efficiency(batches, result.seconds["bookkeeping"], block, times, n) for n in RANKS
            )
            rows.append([name, f"{budget:,}", *(f"{share:.0%}" for share in shares)])
    yield "model", table(["mesh", "nodes", *(f"{n} ranks" for n in RANKS)], rows)
