"""The text of result.json. docs/case-file.md gives its format."""

import json
import platform
import sys
from collections.abc import Mapping

import numpy as np

from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.result import Result
from lognormal_ocp.study.statistics import Statistics

FORMAT = 1
_PACKAGES = ["lognormal_ocp", "dolfinx", "petsc4py", "mpi4py", "numpy", "scipy"]


def result_json(result: Result, sobol: bool, facts: Mapping[str, object]) -> bytes:
    """`facts` are further keys, about the case and the run."""
    document: dict[str, object] = {
        "format": FORMAT,
        "stopped": result.stopped,
        "solves": result.solves,
        "reused": result.reused,
        "scope": result.scope,
        "quantities": {
            name: _entry(each, sobol) | _parts(each) for name, each in result.quantities.items()
        },
    }
    if result.levels:
        document["levels"] = result.levels
    if found := result.optimisation:
        document["optimisation"] = _optimisation(found)
    versions = {name: getattr(sys.modules.get(name), "__version__", None) for name in _PACKAGES}
    document |= {**facts, "versions": versions | {"python": platform.python_version()}}
    return (json.dumps(document, indent=1, allow_nan=False) + "\n").encode()


def _optimisation(found: Optimisation) -> dict[str, object]:
    keys = ["converged", "objective", "gradient_norm", "pde_solves", "history"]
    entry = {key: getattr(found, key) for key in keys} | {"error": _known(found.error)}
    if found.rates and found.rate_errors:
        errors = {name: _known(each) for name, each in found.rate_errors.items()}
        entry |= {"rates": found.rates, "rate_errors": errors}
    if found.reliability:
        share = {"mean": found.reliability.mean, "error": found.reliability.error}
        entry |= {"reliability": share, "limits": found.limits}
    return entry


def _known(error: float) -> float | None:
    return None if np.isnan(error) else error


def _parts(statistics: Statistics) -> dict[str, object]:
    return {"error_parts": statistics.error_parts} if statistics.error_parts else {}


def _entry(statistics: Statistics, sobol: bool) -> dict[str, object]:
    if np.ndim(statistics.mean):
        mean, std = np.asarray(statistics.mean), np.asarray(statistics.std)
        ranges = {"mean_range": [mean.min(), mean.max()], "std_range": [std.min(), std.max()]}
        return {
            "file": "fields.vtu",
            "error": statistics.error,
            "std_error": statistics.std_error,
            "rms_error": statistics.rms_error,
            "rms_std_error": statistics.rms_std_error,
            **ranges,
        }
    entry: dict[str, object] = {
        key: getattr(statistics, key) for key in ("mean", "error", "variance", "std_error")
    }
    if statistics.quantiles and statistics.quantile_errors:
        entry["quantiles"] = list(statistics.quantiles.values())
        entry["quantile_errors"] = list(statistics.quantile_errors.values())
    if sobol and not statistics.event:
        chaos = statistics.chaos
        entry["sobol"] = {
            "first": chaos.sobol_first.tolist(),
            "total": chaos.sobol_total.tolist(),
            "error": float(statistics.sobol_error),
        }
    return entry
