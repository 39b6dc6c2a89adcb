"""From a TOML file to a validated case, and from the case to the Python API."""
