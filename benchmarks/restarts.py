"""Kills a run twenty times, at random moments and on varying numbers of ranks."""

import json
import os
import random
import signal
import tempfile
import time
from pathlib import Path

import meshio
import numpy as np

from benchmarks.common import SQUARE, start, table
from benchmarks.continuous import FLOW_CELL

KILLS = 20
RUNS = {
    "sparse": [*SQUARE, "mesh.cells=48", "method.max_solves=12000", "quantities.u.of=state"],
    "multilevel": FLOW_CELL.settings(1.2e-3, "quantities.u={of='state'}"),
}


def stored(folder):
    """Returns the bytes of solved nodes in the folder's store."""
    return sum(file.stat().st_size for file in Path(folder).rglob("*.nodes"))


def kill(process):
    """Kills the launcher and all its descendants at once, as a cluster's scheduler does."""
    family = [process.pid]
    for pid in family:
        family += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    for pid in family:
        os.kill(pid, signal.SIGKILL)
    process.wait()


def compared(settings):
    """Returns a row that compares an undisturbed run with one that was killed again and again."""
    chance = random.Random(0)
    with tempfile.TemporaryDirectory() as clean, tempfile.TemporaryDirectory() as killed:
        start(clean, settings).wait()
        for _ in range(KILLS):
            ranks, per_solve = chance.choice([(1, 1), (2, 1), (3, 1), (2, 2)])
            process = start(killed, [*settings, f"parallel.ranks_per_solve={per_solve}"], ranks)
            before, during_setup = stored(killed), chance.random() < 0.25
            while not during_setup and stored(killed) == before and process.poll() is None:
                time.sleep(0.01)
            time.sleep(chance.uniform(0, 2 if during_setup else 0.7))
            if process.poll() is None:
                kill(process)
        start(killed, settings, ranks=2).wait()
        a, b = (json.loads((Path(f) / "result.json").read_text()) for f in (clean, killed))
        u, v = (meshio.read(Path(f) / "fields.vtu").point_data["u_mean"] for f in (clean, killed))
        unused = stored(killed) / stored(clean) - 1
    means = [next(iter(result["quantities"].values()))["mean"] for result in (a, b)]
    differences = abs(means[1] / means[0] - 1), np.abs(v - u).max() / np.abs(u).max()
    counts = a["solves"], b["solves"], b["reused"]
    return [*counts, f"{unused:.1%}", *(f"{difference:.0e}" for difference in differences)]


def blocks():
    header = ["method", "nodes", "after the kills", "reused in the last run", "stored but not used"]
    rows = [[name, *compared(settings)] for name, settings in RUNS.items()]
    yield "restarts", table([*header, "mean differs by", "field differs by"], rows)
