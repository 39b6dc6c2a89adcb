"""What is reported of a shared control, which is one control for all realisations of the field.

The searches in `optimisation/` and `wells/` fill an `Optimisation`. It lives here, with the lines
that describe it below a result's table, because a `Result` holds it.
"""

import math
from dataclasses import dataclass
from typing import TypedDict

from lognormal_ocp.integrand import Array
from lognormal_ocp.io.names import printable
from lognormal_ocp.study.formatting import aligned, error_text, rounded, with_error
from lognormal_ocp.study.statistics import Statistics

MAX_NAMED_BROKEN_LIMITS = 12
"""A report names at most this many of the limits that are broken at times, but do not bind."""
NO_PUMPING = "no limit needs pumping, so every controlled well has the rate 0"
"""What the user is told if the limits hold with all controlled wells off."""


class LimitReport(TypedDict):
    """One entry of `Optimisation.limits`: a limit's point, its bounds, and how it fared."""

    at: list[float]
    lower: float | None
    upper: float | None
    binds: bool
    """Whether the limit restricts the optimal rates."""
    broken: float
    """The share of the fresh samples in which the limit is broken."""


@dataclass(frozen=True, repr=False)
class Optimisation:
    """A shared control and how it was found, as `result.optimisation`.

    Attributes:
        control: A field, for `Problem.function`, `Problem.solve` and `expectation`. For wells,
            their rates in order.
        objective: The risk of the misfit, plus the price of the control.
        gradient_norm: The L2 norm of the gradient, without what pushes against an active bound.
        converged: Whether the control is optimal on the last rule.
        pde_solves: The state and adjoint equations that were solved.
        history: A dict for each Newton iterate, or for wells for each rule that was used.
        error: An estimate of how far `objective` is from the least risk over all of y.
        rates: For controlled wells, a dict of name: rate.
        rate_errors: A dict of name: how far that rate may be from the best one over all of y.
        reliability: Under limits, the `mean` and `error` of the share of fresh samples that keep
            them all.
        limits: A dict for each limit: its "at", "lower" and "upper", whether it "binds", and the
            share of the fresh samples in which it is "broken".

    Example:
        >>> import lognormal_ocp as lo
        >>> domain = lo.Domain.unit("interval", 8)
        >>> problem = lo.Problem(domain, lo.ModeField([0.3]), beta=1.0, target=1.0)
        >>> method = lo.SparseQuadrature(max_solves=9)
        >>> best = lo.optimise(problem, {"J": lo.Quantity("cost")}, method).optimisation
        >>> best.converged, best.control.shape
        (True, (9,))
    """

    control: Array
    objective: float
    gradient_norm: float
    converged: bool
    pde_solves: int
    history: list[dict[str, float]]
    error: float = math.nan
    rates: dict[str, float] | None = None
    rate_errors: dict[str, float] | None = None
    reliability: Statistics | None = None
    limits: dict[str, LimitReport] | None = None

    def __repr__(self) -> str:
        return f"<Optimisation: {_outcome(self)}>"


def control_remarks(optimum: Optimisation) -> list[str]:
    """Returns the lines about a shared control that follow a result's table."""
    lines = [f"The control has {_outcome(optimum)}."]
    if optimum.rates and (errors := optimum.rate_errors):
        rows = [("well", "rate", "error")]
        for name, rate in optimum.rates.items():
            # The rates were tested as they are, so they keep about four digits at least.
            text = rounded(rate, min(errors[name], abs(rate) / 1e3), max_digits=7)
            rows.append((printable(name), text, error_text(errors[name])))
        lines += ["", *aligned(rows), ""]
    if optimum.reliability and optimum.limits:
        lines += _limit_remarks(optimum.limits, optimum.reliability)
    return lines


def _outcome(optimum: Optimisation) -> str:
    """Returns a phrase that says whether the search converged, to what, and at what cost."""
    status = "converged" if optimum.converged else "NOT converged"
    objective = with_error(optimum.objective, optimum.error)
    gradient = f"gradient {optimum.gradient_norm:.1e}, " if optimum.rates is None else ""
    text = f"{status}: objective {objective}, {gradient}{optimum.pde_solves} PDE solves"
    return f"{text}; {NO_PUMPING}" if optimum.limits and not optimum.control.any() else text


def _limit_remarks(limits: dict[str, LimitReport], reliability: Statistics) -> list[str]:
    """Returns lines that say how often the limits hold, which bind, and which others break.

    Without randomness the reliability has no error, and the shares of samples are left out.
    """
    share, error = float(reliability.mean), float(reliability.error)
    # This format shows a percentage down to the error's first digit, with at least one decimal.
    percent = f".{max(1, -math.floor(math.log10(100 * error or 1)))}%"
    binding: list[str] = []
    others: list[str] = []
    for name, limit in sorted(limits.items(), key=lambda item: -item[1]["broken"]):
        if limit["binds"] or limit["broken"]:
            text = f"{printable(name)} {limit['broken']:{percent}}" if error else printable(name)
            (binding if limit["binds"] else others).append(text)
    how_often = f" together in {share:{percent}} +- {error:{percent}} of fresh samples"
    title = "Binding, and how often broken" if error and binding else "Binding"
    lines = [f"The limits hold{how_often if error or share < 1 else ''}."]
    lines.append(f"{title}: {', '.join(binding) or 'none'}.")
    if others:
        more = " and others" if len(others) > MAX_NAMED_BROKEN_LIMITS else ""
        lines.append(f"Also broken: {', '.join(others[:MAX_NAMED_BROKEN_LIMITS])}{more}.")
    return lines
