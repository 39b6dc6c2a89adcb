"""The measurements for docs/benchmarks.md. `make bench` runs all, and ONLY=speed just that one.

Each benchmark is a module whose `blocks()` yields pairs of a name and a Markdown table. The table
replaces what stands under the marker of that name on the page. A *textbook solve*, the unit of
time, is one sample of the plain DOLFINx loop in `textbook.py`.
"""
