"""The command against that of release 1.0.0: the same nodes, the same means, the same time."""

import json
import subprocess
import sys
import tempfile
import zlib
from itertools import count
from pathlib import Path

import numpy as np

from benchmarks.common import DOCS, table
from lognormal_ocp.case.reading import example

RELEASE = "3db21a9"
ROUNDS = 11
SPARSE_MEAN = ["control={kind='shared', lower=0, upper=0.55}", "method={max_solves=300}"]
CASES = {
    "the paper's": ("paper", []),
    "Matern square": ("square", []),
    "shared, CVaR on samples": ("shared", []),
    "shared, mean on a sparse rule": ("shared", SPARSE_MEAN),
}


def node_keys(folder):
    """Those of all records in a store. Their size is the first that a checksum confirms."""
    keys = []
    for content in map(Path.read_bytes, Path(folder).rglob("*.nodes")):
        checks = ((n, zlib.crc32(content[:n]).to_bytes(4, "little")) for n in count(24, 8))
        size = next(n + 4 for n, check in checks if content[n : n + 4] == check)
        keys += [content[start : start + 16] for start in range(0, len(content), size)]
    return sorted(keys)


def run(checkout, name, settings, ranks):
    """The nodes, the means, and the seconds per node. Python takes the package from `checkout`."""
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder) / "case.toml").write_text(example(name))
        mpirun = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] * (ranks > 1)
        command = [*mpirun, sys.executable, "-m", "lognormal_ocp", "run", case, "-o", folder]
        options = [word for setting in settings for word in ("--set", setting)]
        subprocess.run([*command, *options, "--quiet"], cwd=checkout, check=True)
        result = json.loads((Path(folder) / "result.json").read_text())
        entries = result["quantities"].values()
        means = np.array([each.get("mean") or max(each["mean_range"], key=abs) for each in entries])
        nodes = result["optimisation"]["pde_solves"] / 2 if name == "shared" else result["solves"]
        seconds = result["seconds"]["total"] - result["seconds"]["setup"]
        return node_keys(folder), means, seconds / nodes


def compare(checkouts, name, settings, ranks):
    for checkout in checkouts:  # fills the caches
        run(checkout, name, [*settings, "method.max_solves=32"], ranks)
    rounds = []
    for turn in range(ROUNDS):  # each goes first in turn, as the machine's speed drifts
        found = {each: run(each, name, settings, ranks) for each in checkouts[:: (-1) ** turn]}
        rounds.append([found[each] for each in checkouts])
    same = all(then[0] == now[0] for then, now in rounds)
    difference = max(np.abs(now[1] / then[1] - 1).max() for then, now in rounds)
    times = 1e3 * np.array([[each[2] for each in pair] for pair in rounds])
    low, middle, high = np.percentile(times[:, 1] / times[:, 0], [25, 50, 75])
    nodes = f"{len(rounds[0][1][0]):,}, " + ("the same" if same else "OTHERS")
    medians = (f"{median:.3g} ms" for median in np.median(times, axis=0))
    return [nodes, f"{difference:.0e}", *medians, f"{middle:.2f} ({low:.2f} to {high:.2f})"]


def blocks():
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=DOCS.parent)
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        rows = [
            [title, ranks, *compare([release, DOCS.parent], *case, ranks)]
            for title, case in CASES.items()
            for ranks in (1, 2)
        ]
    header = [
        "case",
        "ranks",
        "stored nodes",
        "means differ by",
        "1.0.0",
        "now",
        "ratio (quartiles)",
    ]
    yield "release", table(header, rows)
