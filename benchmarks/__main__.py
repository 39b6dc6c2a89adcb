"""Runs the benchmarks that are named, or else all, and writes their tables into the manual."""

import os
import platform
import re
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.common import DOCS, all_blocks, two_at_once

TIMED = ["total", "speed", "walltime", "rough", "large", "fields", "scaling", "wells", "release"]
TIMED += ["modes", "ranks", "shortcuts"]
UNTIMED = ["anywhere", "accuracy", "limits", "restarts", "honesty", "shared", "coverage", "memory"]
"""These benchmarks measure no time, so two of them run at once. The longest come first."""
NAMES = TIMED + UNTIMED
PAGE = DOCS / "benchmarks.md"


def hardware():
    """Returns one line on the machine and the versions of the libraries."""
    processor = re.search("model name.*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{processor[1] if processor else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory:.0f} GiB; Python {platform.python_version()}, FFCx {version('fenics-ffcx')}, "
        f"NumPy {version('numpy')}, SciPy {version('scipy')}; one BLAS thread."
    )


def write(block, text):
    """Replaces what stands between a block's two markers on the page."""
    print(f"\n{block}\n{text}", flush=True)
    before, remainder = PAGE.read_text().split(f"<!-- {block} -->")
    after = remainder.split("<!-- end -->", 1)[1]
    PAGE.write_text(f"{before}<!-- {block} -->\n{text}\n<!-- end -->{after}")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(NAMES)}")
    write("hardware", hardware())
    chosen = sys.argv[1:] or NAMES
    for name in (name for name in TIMED if name in chosen):
        for block, text in import_module(f"benchmarks.{name}").blocks():
            write(block, text)
    for blocks in two_at_once(all_blocks, [name for name in UNTIMED if name in chosen]):
        for block, text in blocks:
            write(block, text)
