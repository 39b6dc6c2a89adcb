"""Runs a method on an integrand, with ranks and store in between, and gathers the result."""

import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from lognormal_ocp.errors import AccuracyWarning, InputError
from lognormal_ocp.integrand import Array, Integrand, Layout, Output
from lognormal_ocp.parallel.dealer import Dealer
from lognormal_ocp.quadrature.method import Method, Outcome, Step
from lognormal_ocp.store.records import Stored, scan
from lognormal_ocp.study.result import Result, Statistics
from lognormal_ocp.study.spread import Finite, Spread

type Progress = Callable[[dict[str, Any]], None]
"""Is given each new row of the history."""


def check_method(method: object) -> None:
    if isinstance(method, type) or not hasattr(method, "_run"):
        raise InputError(f"method: needs to be like SparseQuadrature(...), not {method!r}")


def run(
    integrand: Integrand,
    method: Method,
    dealer: Dealer,
    shelf: Path | None = None,
    progress: Progress | None = None,
) -> tuple[Result, Outcome]:
    """Every rank calls this and gets the same. `shelf` is the integrand's folder in a store."""
    layout, history = integrand.layout, []
    began, dealt = time.perf_counter(), dealer.seconds

    def on_step(step: Step) -> None:
        history.append(_history_row(step, layout) | {"seconds": time.perf_counter() - began})
        if progress:
            progress(history[-1])

    with ExitStack() as stack:
        integrand = Finite(integrand)
        if shelf is not None:
            integrand = Stored(integrand, shelf, scan(shelf, layout, dealer.comm), dealer.leads)
        elif layout.bulk:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            integrand = Stored(integrand, scratch, {}, dealer.leads)
        spread = Spread(integrand, dealer)
        outcome = method._run(spread, on_step)
        adapted = time.perf_counter()
        quantities = {
            output.name: _statistics(output, outcome, spread, method) for output in layout.outputs
        }
        reused = spread.count_reused()
    solving = dealer.seconds - dealt
    seconds = {
        "solves": solving,
        "bookkeeping": adapted - began - solving,
        "reduction": time.perf_counter() - adapted,
    }
    result = Result(quantities, outcome.last.solves, reused, outcome.stopped, history, seconds)
    return result, outcome


def warn_if_short(result: Result, method: Method) -> None:
    if method.tolerance is not None and result.stopped != "tolerance":
        warnings.warn(
            f"the tolerance {method.tolerance:g} was not reached: the run stopped at "
            f"{result.stopped} after {result.solves} solves",
            AccuracyWarning,
            stacklevel=3,
        )


def _history_row(step: Step, layout: Layout) -> dict[str, Any]:
    row: dict[str, Any] = {"solves": step.solves}
    for output in layout.outputs:
        name = output.name
        if output.sketch:
            # Only the sketch of a field's mean is known yet, which gives its norm roughly.
            row[name] = float(f"{layout.norms(step.mean)[layout.channels[name]][0]:.2g}")
        else:
            row[name] = _shaped(step.mean[layout.columns[name]], output.shape)
        row[f"{name}_error"] = _error(output, step, layout)
    return row


def _statistics(output: Output, outcome: Outcome, spread: Spread, method: Method) -> Statistics:
    columns = spread.layout.columns[output.name]

    def reduce(function: Callable[[Array], Array]) -> Array:
        if output.sketch:
            return spread.reduce(columns, function)
        return function(outcome.heads[:, columns])

    chaos = None
    # A field's chaos takes as much memory as hundreds of fields, so it has to be asked for.
    if outcome.expansion and (not output.sketch or method._expands_fields):
        coefficients = reduce(outcome.expansion.coefficients).reshape(-1, *output.shape)
        chaos = outcome.expansion.chaos(coefficients, output.gram() if output.gram else None)
        mean, variance = chaos.mean, chaos.variance
    else:
        mean, variance = reduce(outcome.rule.moments)
    error = _error(output, outcome.last, spread.layout)
    return Statistics(_shaped(mean, output.shape), error, _shaped(variance, output.shape), chaos)


def _error(output: Output, step: Step, layout: Layout) -> Any:
    return _shaped(step.error[layout.channels[output.name]], () if output.sketch else output.shape)


def _shaped(values: Array, shape: tuple[int, ...]) -> Any:
    return np.reshape(values, shape) if shape else float(np.reshape(values, ()))
