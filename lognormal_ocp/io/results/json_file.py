"""Turns a `Result` into the text of result.json, the main output of `lognormal-ocp run`.

Other programs read this file, so keys may be added but never renamed. docs/case-file.md gives the
format. The values of fields are in fields.vtu, and only their ranges and errors appear here.
"""

import json
import platform
import sys
from collections.abc import Mapping

import numpy as np

from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Statistics

RESULT_FORMAT = 1
"""The version of the file's layout."""
_REPORTED_PACKAGES = ["lognormal_ocp", "dolfinx", "petsc4py", "mpi4py", "numpy", "scipy"]
"""The packages whose versions are recorded, so that a run can be reproduced."""


def result_json(result: Result, sobol: bool, facts: Mapping[str, object]) -> bytes:
    """Returns the content of the file as bytes.

    With `sobol`, scalar quantities get their Sobol' indices, unless they are the probabilities of
    events. `facts` are further top-level keys, which describe the case and the run.
    """
    document: dict[str, object] = {"format": RESULT_FORMAT}
    document |= _attributes(result, "stopped", "solves", "reused", "scope")
    document["quantities"] = {name: _quantity_entry(result[name], sobol) for name in result}
    if result.levels:  # Only a multilevel run has levels.
        document["levels"] = result.levels
    if result.optimisation:
        document["optimisation"] = _optimisation_entry(result.optimisation)
    versions = {p: getattr(sys.modules.get(p), "__version__", None) for p in _REPORTED_PACKAGES}
    document |= {**facts, "versions": versions | {"python": platform.python_version()}}
    return (json.dumps(document, indent=1, allow_nan=False) + "\n").encode()


def _quantity_entry(statistics: Statistics, sobol: bool) -> dict[str, object]:
    """Returns what the file says of one quantity, which is either a field or a scalar."""
    is_field = np.ndim(statistics.mean) > 0
    entry = _field_entry(statistics) if is_field else _scalar_entry(statistics, sobol)
    # A multilevel run splits the error into the parts of the quadrature, the mesh and the field.
    return entry | ({"error_parts": statistics.error_parts} if statistics.error_parts else {})


def _field_entry(statistics: Statistics) -> dict[str, object]:
    mean, std = np.asarray(statistics.mean), np.asarray(statistics.std)
    errors = _attributes(statistics, "error", "std_error", "rms_error", "rms_std_error")
    ranges = {"mean_range": [mean.min(), mean.max()], "std_range": [std.min(), std.max()]}
    return {"file": "fields.vtu", **errors, **ranges}


def _scalar_entry(statistics: Statistics, sobol: bool) -> dict[str, object]:
    entry = _attributes(statistics, "mean", "error", "variance", "std_error")
    if statistics.quantiles and statistics.quantile_errors:
        entry["quantiles"] = list(statistics.quantiles.values())
        entry["quantile_errors"] = list(statistics.quantile_errors.values())
    if sobol and not statistics.event:
        chaos = statistics.chaos  # This is the quantity's polynomial chaos expansion.
        indices = {"first": chaos.sobol_first.tolist(), "total": chaos.sobol_total.tolist()}
        entry["sobol"] = {**indices, "error": float(statistics.sobol_error)}
    return entry


def _optimisation_entry(optimum: Optimisation) -> dict[str, object]:
    """Returns what the file says of the search for a control that all realisations share."""
    entry = _attributes(optimum, "converged", "objective", "gradient_norm", "pde_solves", "history")
    entry["error"] = _none_if_nan(optimum.error)
    if optimum.rates and optimum.rate_errors:  # The control is the pumping rates of wells.
        errors = {well: _none_if_nan(error) for well, error in optimum.rate_errors.items()}
        entry |= {"rates": optimum.rates, "rate_errors": errors}
    if optimum.reliability:  # This is the fraction of fresh samples that keep the limits.
        entry["reliability"] = _attributes(optimum.reliability, "mean", "error")
        entry["limits"] = optimum.limits
    return entry


def _attributes(source: object, *names: str) -> dict[str, object]:
    """Returns these attributes of an object, with their names as keys."""
    return {name: getattr(source, name) for name in names}


def _none_if_nan(error: float) -> float | None:
    """Returns None for an unknown error, since JSON has no NaN."""
    return None if np.isnan(error) else error
