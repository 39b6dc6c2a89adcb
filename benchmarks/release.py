"""The command against that of release 1.0.0: its stores are reused, and its time is kept."""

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


def shift(then, now):
    """The largest change of a scalar's mean, over its error."""
    pairs = ((each, now["quantities"][name]) for name, each in then["quantities"].items())
    return max(abs(a["mean"] - b["mean"]) / b["error"] for a, b in pairs if "mean" in a)


def compare(checkouts, *case):
    with tempfile.TemporaryDirectory() as folder:  # also fills the caches
        then, now = (run(each, *case, folder) for each in checkouts)
    rounds = []
    for turn in range(ROUNDS):  # each goes first in turn, as the machine's speed drifts
        found = {each: run(each, *case)["seconds"] for each in checkouts[:: (-1) ** turn]}
        rounds.append([found[each]["total"] - found[each]["setup"] for each in checkouts])
    times = np.array(rounds)
    low, middle, high = np.percentile(times[:, 1] / times[:, 0], [25, 50, 75])
    return [
        f"{now['reused']:,} of {now['solves']:,}",
        f"{shift(then, now):.1g}",
        *(f"{median:.1f} s" for median in np.median(times, axis=0)),
        f"{middle:.2f} ({low:.2f} to {high:.2f})",
    ]


@contextmanager
def unpacked():
    """A folder with the release, from git."""
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=DOCS.parent)
        subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
        yield release


def example(release, name):
    """As the release has it."""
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
