"""Plots of a run's convergence: errors against solves, and the gradient of an optimisation.

`Result.plot` shows them, and the command saves them as convergence.png and optimisation.png.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from lognormal_ocp.plot.figures import MAX_PANELS, grid, set_title
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.statistics import Row, Statistics, is_field


def figure(
    quantities: Mapping[str, Statistics], history: Sequence[Row], optimisation: Optimisation | None
) -> Figure:
    """Returns a figure with a panel for each quantity, and one for the steps of an optimisation.

    Of more than `MAX_PANELS` quantities, those with the largest relative errors are shown. A row of
    the `history` holds the "solves" so far, each quantity's mean under its name, and its error
    under that name with "_error".
    """
    worst = sorted(quantities, key=lambda name: -_relative_error(quantities[name]))[:MAX_PANELS]
    shown = [name for name in quantities if name in worst]
    picture, panels = grid(len(shown) + has_steps(optimisation))
    if len(shown) < len(quantities):
        share = f"{len(shown)} of {len(quantities)}"
        picture.suptitle(f"The {share} quantities with the largest relative errors")
    for axes, name in zip(panels, shown, strict=False):
        _draw_errors(axes, history, name, quantities[name])
    if optimisation and has_steps(optimisation):
        _draw_steps(panels[-1], optimisation)
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.legend()
    return picture


def has_steps(optimisation: Optimisation | None) -> bool:
    """Returns whether there is an optimisation with gradients to plot.

    A linear programme has none, since it is solved in one step.
    """
    return any(row["gradient_norm"] > 0 for row in optimisation.history) if optimisation else False


def _relative_error(statistics: Statistics) -> float:
    """Returns a quantity's largest error, relative to its largest root mean square entry."""
    size = np.sqrt(np.max(np.square(statistics.mean) + np.nan_to_num(statistics.variance)))
    return float(np.max(statistics.error) / size) if size else 0.0


def _draw_errors(axes: Axes, history: Sequence[Row], name: str, final: Statistics) -> None:
    """Plots the largest error among the entries of a quantity against the number of solves.

    Unless the quantity is a field, a second curve shows how far its mean is from the final one.
    """
    solves, means, errors = (
        np.array([row[key] for row in history]).reshape(len(history), -1)
        for key in ("solves", name, f"{name}_error")
    )
    curves = {"error estimate": errors.max(axis=1)}
    if not is_field(final):
        curves["distance to the last mean"] = np.abs(means - means[-1]).max(axis=1)
    # NaN leaves out a zero, which a logarithmic axis cannot show.
    for label, curve in curves.items():
        axes.plot(solves, np.where(curve > 0, curve, np.nan), ".-", label=label)
    if errors.any():
        axes.set(xscale="log", yscale="log")
        # A short range, of a heuristic factor below 300, gets ticks between the powers of ten too.
        steps = (1, 2, 5) if solves.max() < 300 * solves.min() else (1,)
        axes.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="solves")
    set_title(axes, name)


def _draw_steps(axes: Axes, optimisation: Optimisation) -> None:
    """Plots the norm of the gradient against the PDE solves, with a curve for each round.

    A round is the minimisation on one fixed quadrature rule.
    """
    axes.set(xlabel="PDE solves", ylabel="norm of the gradient", yscale="log", title="optimisation")
    for number in sorted({row["round"] for row in optimisation.history}):
        rows = [row for row in optimisation.history if row["round"] == number]
        points = [(row["pde_solves"], row["gradient_norm"] or np.nan) for row in rows]
        axes.plot(*np.transpose(points), "o-", label=f"round {number}: {rows[0]['nodes']} nodes")
