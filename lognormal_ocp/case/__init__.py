"""Runs a case file, the TOML description of a problem that the `lognormal-ocp` command takes.

`reading.py` parses the file and validates it against the tables of `schema.py`. `building.py` turns
the validated case into calls of the Python API, and `commands.py` has the steps of `run` and
`check`. The cases that `lognormal-ocp example` prints are in `examples/`.
"""
