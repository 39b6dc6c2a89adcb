"""The benchmarks are too slow to run here, but they must keep up with the package's interface."""

from helpers import ROOT, python

# This module imports QMCPy, which only `make peers` installs.
NEEDS_A_PEER = {"multilevel_peer"}


def test_every_benchmark_can_be_imported_and_each_that_is_listed_has_its_tables():
    modules = sorted({path.stem for path in ROOT.glob("benchmarks/[a-z]*.py")} - NEEDS_A_PEER)
    # They set filters for warnings and the number of threads, so they get a process of their own.
    script = f"""
from importlib import import_module
from benchmarks.__main__ import NAMES
modules = {{name: import_module("benchmarks." + name) for name in {modules}}}
assert set(NAMES) == {{name for name, module in modules.items() if hasattr(module, "blocks")}}
"""
    python("-c", script, cwd=ROOT)
