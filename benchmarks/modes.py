"""The set-up of a truncated Matern field, against that of release 1.0.0."""

import json
import subprocess
import sys

import numpy as np

from benchmarks.common import DOCS, table
from benchmarks.release import unpacked

CASES = [
    ("interval", 1024, 10),
    ("interval", 1024, 200),
    ("square", 32, 10),
    ("square", 32, 100),
    ("square", 32, 200),
    ("square", 32, 400),
    ("cube", 12, 10),
    ("cube", 12, 200),
]
PROGRAM = r"""
import json, re, sys, time
from mpi4py import MPI
import numpy as np, lognormal_ocp as lo

shape, cells, terms = json.loads(sys.argv[1])
domain = lo.Domain.unit(shape, cells)
field = lo.MaternField(std=1, length=0.3, smoothness=0.5, terms=terms)
expand, _ = getattr(field, "expand", None) or field._expand, domain.measure
began = time.process_time()
found = expand(domain)
seconds = time.process_time() - began
peak = int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1])
x = np.random.default_rng(0).random((3, 50))
print(json.dumps([seconds, peak / 1e6, [found.mode(j)(x).tolist() for j in range(terms)]]))
"""


def set_up(checkout, case):
    """Returns the seconds, the peak GB and the modes at some points, for the code in `checkout`."""
    command = [sys.executable, "-c", PROGRAM, json.dumps(case)]
    return json.loads(subprocess.check_output(command, cwd=checkout))


def compare(checkouts, case):
    seconds, peaks, modes = zip(*(set_up(folder, case) for folder in checkouts), strict=True)
    return [
        *(f"{t:.2f} s, {peak:.2f} GB" for t, peak in zip(seconds, peaks, strict=True)),
        f"{seconds[0] / seconds[1]:.1f}",
        f"{np.abs(np.subtract(*modes)).max():.0e}",
    ]


def blocks():
    with unpacked() as release:
        rows = [[*case, *compare([release, DOCS.parent], case)] for case in CASES]
    header = ["mesh", "cells a side", "terms", "1.0.0", "now", "times as fast", "modes differ by"]
    yield "modes", table(header, rows)
