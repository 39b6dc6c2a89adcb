"""The plot of a multilevel run: the correction that each level adds, and what it has cost.

A level's correction is the change of a quantity from the next coarser mesh, or on level 0 the
quantity itself. Its mean and its standard deviation should both fall from level to level.
`Result.plot` shows this figure, and the command saves it as levels.png.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lognormal_ocp.plot.figures import MAX_PANELS, grid, set_title
from lognormal_ocp.study.statistics import LevelReport

CURVES = [("size of the mean", "o-"), ("standard deviation", "s--"), ("error of the mean", ".:")]
"""The label and the line style of each curve in a quantity's panel."""


def figure(levels: Sequence[LevelReport], names: Sequence[str]) -> Figure:
    """Returns a figure with a panel for each name, up to `MAX_PANELS` - 1, and one for costs."""
    names = names[: MAX_PANELS - 1]
    picture, panels = grid(len(names) + 1)
    for axes, name in zip(panels, names, strict=False):
        _draw_corrections(axes, levels, name)
    _draw_costs(panels[-1], levels)
    return picture


def _draw_corrections(axes: Axes, levels: Sequence[LevelReport], name: str) -> None:
    """Plots the size, the standard deviation and the error of a quantity's correction by level."""
    # The key "spreads" holds the standard deviations. `curves` gets the shape (3, levels).
    rows = [(level["means"], level["spreads"], level["errors"]) for level in levels]
    curves = np.abs([[by_name[name] for by_name in row] for row in rows]).T
    # NaN leaves out a zero, which a logarithmic axis cannot show.
    for curve, (label, style) in zip(curves, CURVES, strict=True):
        axes.plot(np.where(curve > 0, curve, np.nan), style, label=label)
    axes.set(ylabel="change from the level before", yscale="log" if curves.any() else "linear")
    set_title(axes, name)
    _label_levels(axes, levels)
    axes.grid(alpha=0.3)
    axes.legend()


def _draw_costs(axes: Axes, levels: Sequence[LevelReport]) -> None:
    """Draws a bar for each level's time, labelled with its number of solves and its rule."""
    bars = axes.bar(range(len(levels)), [level["seconds"] for level in levels], color="0.65")
    texts = [f"{level['solves']:,}\n{level['method']}" for level in levels]
    texts = [text.replace("quasi-monte-carlo", "QMC").replace(" + ", "\n+ ") for text in texts]
    axes.bar_label(bars, texts, fontsize=8 if len(levels) < 8 else 6)
    axes.set(ylabel="seconds", title="cost, with the solves and the rule")
    axes.margins(y=0.3)
    _label_levels(axes, levels)


def _label_levels(axes: Axes, levels: Sequence[LevelReport]) -> None:
    """Labels the x axis with each level's number and its number of cells."""
    ticks = [f"{number}\n{level['cells']:,}" for number, level in enumerate(levels)]
    axes.set_xticks(range(len(levels)), ticks, fontsize=9 if len(levels) < 7 else 6)
    axes.set(xlabel="level, and its cells")
