"""Measurements for docs/benchmarks.md. Run them with `make bench`, or some with ONLY=speed."""
