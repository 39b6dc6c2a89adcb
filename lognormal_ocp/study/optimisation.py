"""What is reported of a shared control."""

import math
from dataclasses import dataclass
from typing import TypedDict

from lognormal_ocp.integrand import Array
from lognormal_ocp.io.names import printable
from lognormal_ocp.study import formatting
from lognormal_ocp.study.statistics import Statistics

MOST_NAMED = 12
"""Of the limits that do not bind."""
NO_PUMPING = "no limit needs pumping, so every controlled well has the rate 0"


class LimitReport(TypedDict):
    at: list[float]
    lower: float | None
    upper: float | None
    binds: bool
    broken: float
    """The share of the fresh samples in which it is."""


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
        history: A dict for each Newton step.
        error: An estimate of how far `objective` is from the least risk over all of y.
        rates: For controlled wells, a dict of name: rate.
        rate_errors: Likewise, how far each may be from the best rate over all of y.
        reliability: Under limits, the `mean` and `error` of the share of fresh samples that keep
            them all.
        limits: For each, a dict: its "at", "lower" and "upper", whether it "binds", and the share
            of the fresh samples in which it is "broken".

    Example:
        >>> import lognormal_ocp as lo
        >>> domain = lo.Domain.unit("interval", 8)
        >>> problem = lo.Problem(domain, lo.ModeField([0.3]), beta=1.0, target=1.0)
        >>> method = lo.SparseQuadrature(max_solves=9)
        >>> found = lo.optimise(problem, {"J": lo.Quantity("cost")}, method).optimisation
        >>> found.converged, found.control.shape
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
        return f"<Optimisation: {verdict(self)}>"


def verdict(found: Optimisation) -> str:
    return (
        f"{'converged' if found.converged else 'NOT converged'}: "
        f"objective {formatting.with_error(found.objective, found.error)}, "
        + f"gradient {found.gradient_norm:.1e}, " * (found.rates is None)
        + f"{found.pde_solves} PDE solves"
        + f"; {NO_PUMPING}" * (bool(found.limits) and not found.control.any())
    )


def on_control(found: Optimisation) -> list[str]:
    """Lines for a closing table."""
    lines = [f"The control has {verdict(found)}."]
    if found.rates and (errors := found.rate_errors):
        # The rates were tested as they are, so an error must not round them much.
        rows = [
            (
                printable(name),
                formatting.rounded(rate, min(errors[name], abs(rate) / 1e3), 7),
                formatting.error_text(errors[name]),
            )
            for name, rate in found.rates.items()
        ]
        lines += ["", *formatting.aligned([("well", "rate", "error"), *rows]), ""]
    if found.reliability and found.limits:
        lines += _on_limits(
            found.limits, float(found.reliability.mean), float(found.reliability.error)
        )
    return lines


def _on_limits(limits: dict[str, LimitReport], share: float, error: float) -> list[str]:
    """Known ground has no error, and no shares worth telling."""
    digits = max(1, -math.floor(math.log10(100 * error or 1)))
    where = f" together in {share:.{digits}%} +- {error:.{digits}%} of fresh samples"
    told = {
        name: printable(name) + f" {limits[name]['broken']:.{digits}%}" * bool(error)
        for name in sorted(limits, key=lambda name: -limits[name]["broken"])
    }
    binding = [text for name, text in told.items() if limits[name]["binds"]]
    others = [t for name, t in told.items() if limits[name]["broken"] and not limits[name]["binds"]]
    title = "Binding, and how often broken" if error and binding else "Binding"
    lines = [f"The limits hold{where * bool(error or share < 1)}."]
    lines.append(f"{title}: {', '.join(binding) or 'none'}.")
    if others:
        more = " and others" * (len(others) > MOST_NAMED)
        lines.append(f"Also broken: {', '.join(others[:MOST_NAMED])}{more}.")
    return lines
