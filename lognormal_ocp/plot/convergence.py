"""Pictures of the convergence."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from lognormal_ocp.plot.figures import MOST_PANELS, grid, set_title
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.statistics import Row, Statistics, is_field


def figure(
    quantities: Mapping[str, Statistics], history: Sequence[Row], found: Optimisation | None
) -> Figure:
    """A panel for each of these quantities, and one for the steps of an optimisation."""
    worst = set(
        sorted(quantities, key=lambda name: -_relative_error(quantities[name]))[:MOST_PANELS]
    )
    shown = [name for name in quantities if name in worst]
    picture, panels = grid(len(shown) + has_steps(found), columns=3, size=(4.8, 3.6))
    if len(shown) < len(quantities):
        picture.suptitle(
            f"The {len(shown)} of {len(quantities)} quantities with the largest relative errors"
        )
    for axes, name in zip(panels, shown, strict=False):
        _draw_errors(axes, history, name, quantities[name])
    if found and has_steps(found):
        _draw_steps(panels[-1], found)
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.legend()
    return picture


def has_steps(found: Optimisation | None) -> bool:
    """A linear programme is solved at once, and leaves no gradient to draw."""
    return found is not None and any(row["gradient_norm"] > 0 for row in found.history)


def _relative_error(each: Statistics) -> float:
    """Against the largest root mean square of its entries."""
    size = np.sqrt(np.max(np.square(each.mean) + np.nan_to_num(each.variance)))
    return float(np.max(each.error) / size) if size else 0.0


def _draw_errors(axes: Axes, history: Sequence[Row], name: str, final: Statistics) -> None:
    """An array is shown by its worst entry."""
    solves, means, errors = (
        np.array([row[key] for row in history]).reshape(len(history), -1)
        for key in ("solves", name, f"{name}_error")
    )
    curves = {"error estimate": errors.max(axis=1)}
    if not is_field(final):
        curves["distance to the last mean"] = np.abs(means - means[-1]).max(axis=1)
    for label, curve in curves.items():
        axes.plot(solves, np.where(curve > 0, curve, np.nan), ".-", label=label)
    if errors.any():
        axes.set(xscale="log", yscale="log")
        steps = (1, 2, 5) if solves.max() < 300 * solves.min() else (1,)
        axes.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="solves")
    set_title(axes, name)


def _draw_steps(axes: Axes, found: Optimisation) -> None:
    axes.set(xlabel="PDE solves", ylabel="norm of the gradient", yscale="log", title="optimisation")
    for number in sorted({row["round"] for row in found.history}):
        rows = [row for row in found.history if row["round"] == number]
        points = [(row["pde_solves"], row["gradient_norm"] or np.nan) for row in rows]
        axes.plot(*np.transpose(points), "o-", label=f"round {number}: {rows[0]['nodes']} nodes")
