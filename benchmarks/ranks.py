"""A multilevel run of over a minute, on one rank and on two."""

from benchmarks.common import command, table, timed
from benchmarks.continuous import FLOW_CELL

TOLERANCE = 4.5e-4


def blocks():
    settings = FLOW_CELL.settings(TOLERANCE, "method.max_solves=1e7")
    (one, slow), (two, fast) = (timed(command, settings, count) for count in (1, 2))
    means = [result["quantities"]["flow"]["mean"] for result in (one, two)]
    row = [f"{one['solves']:,}", f"{slow:.0f} s", f"{fast:.0f} s", f"**{slow / fast:.2f}** (1.6)"]
    header = ["nodes", "one rank", "two ranks", "speed-up (target)", "the means differ by"]
    yield "total ranks", table(header, [[*row, f"{abs(means[1] / means[0] - 1):.0e}"]])
