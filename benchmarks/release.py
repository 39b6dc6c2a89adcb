"""Whether the command reuses the stores of release 1.0.0, and is as fast as that release."""

import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.common import DOCS, table

RELEASE = "3db21a9"
ROUNDS = 5
SPARSE_MEAN = ["control={kind='shared', lower=0, upper=0.55}", "method={max_solves=300}"]
CASES = {
    "the paper's": ("paper", []),
    "Matern square": ("square", []),
    "shared, CVaR on samples": ("shared", []),
    "shared, mean on a sparse rule": ("shared", SPARSE_MEAN),
}


def run(checkout, text, settings, ranks, folder=None):
    """Returns result.json. Python takes the package from `checkout`."""
    with tempfile.TemporaryDirectory() as scratch:
        (case := Path(scratch) / "case.toml").write_text(text)
        out = Path(folder or scratch)
        mpirun = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] * (ranks > 1)
        command = [*mpirun, sys.executable, "-m", "lognormal_ocp", "run", case, "-o", out]
        options = [word for setting in settings for word in ("--set", setting)]
        subprocess.run([*command, *options, "--quiet"], cwd=checkout, check=True)
        return json.loads((out / "result.json").read_text())


def largest_change(old, new):
    """Returns the largest change of a scalar's mean, in units of its error."""
    pairs = ((entry, new["quantities"][name]) for name, entry in old["quantities"].items())
    return max(abs(a["mean"] - b["mean"]) / b["error"] for a, b in pairs if "mean" in a)


def compare(checkouts, *case):
    with tempfile.TemporaryDirectory() as folder:  # These runs also fill the caches.
        old, new = (run(checkout, *case, folder) for checkout in checkouts)
    rounds = []
    for turn in range(ROUNDS):  # Each goes first in turn, as the machine's speed drifts.
        seconds = {c: run(c, *case)["seconds"] for c in checkouts[:: (-1) ** turn]}
        rounds.append([seconds[c]["total"] - seconds[c]["setup"] for c in checkouts])
    times = np.array(rounds)
    low, middle, high = np.percentile(times[:, 1] / times[:, 0], [25, 50, 75])
    return [
        f"{new['reused']:,} of {new['solves']:,}",
        f"{largest_change(old, new):.1g}",
        *(f"{median:.1f} s" for median in np.median(times, axis=0)),
        f"{middle:.2f} ({low:.2f} to {high:.2f})",
    ]


@contextmanager
def unpacked():
    """Yields a temporary folder that holds the release, from git."""
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=DOCS.parent)
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        yield release


def example(release, name):
    """Returns the text of an example case as the release has it."""
    return Path(release, "lognormal_ocp/case/examples", f"{name}.toml").read_text()


def blocks():
    with unpacked() as release:
        rows = [
            [title, ranks, *compare([release, DOCS.parent], example(release, name), more, ranks)]
            for title, (name, more) in CASES.items()
            for ranks in (1, 2)
        ]
    header = ["case", "ranks", "reused", "means move by", "1.0.0", "now", "ratio (quartiles)"]
    yield "release", table(header, rows)
