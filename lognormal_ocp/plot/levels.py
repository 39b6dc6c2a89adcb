"""The picture of a multilevel run: what each level adds, how that varies, and what it has cost."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lognormal_ocp.plot.figures import MOST_PANELS, grid, set_title
from lognormal_ocp.study.statistics import LevelReport

CURVES = [("size of the mean", "o-"), ("spread", "s--"), ("error of the mean", ".:")]


def figure(levels: Sequence[LevelReport], names: Sequence[str]) -> Figure:
    names = names[: MOST_PANELS - 1]
    picture, panels = grid(len(names) + 1, columns=3, size=(4.8, 3.6))
    for axes, name in zip(panels, names, strict=False):
        _draw_changes(axes, levels, name)
    _draw_costs(panels[-1], levels)
    return picture


def _draw_changes(axes: Axes, levels: Sequence[LevelReport], name: str) -> None:
    rows = np.abs(
        [[each["means"][name], each["spreads"][name], each["errors"][name]] for each in levels]
    )
    for curve, (label, style) in zip(rows.T, CURVES, strict=True):
        axes.plot(np.where(curve > 0, curve, np.nan), style, label=label)
    axes.set(ylabel="change from the level before", yscale="log" if rows.any() else "linear")
    set_title(axes, name)
    _label(axes, levels)
    axes.grid(alpha=0.3)
    axes.legend()


def _draw_costs(axes: Axes, levels: Sequence[LevelReport]) -> None:
    bars = axes.bar(range(len(levels)), [each["seconds"] for each in levels], color="0.65")
    rules = (
        each["method"].replace("quasi-monte-carlo", "QMC").replace(" + ", "\n+ ") for each in levels
    )
    texts = [f"{each['solves']:,}\n{rule}" for each, rule in zip(levels, rules, strict=True)]
    axes.bar_label(bars, texts, fontsize=8 if len(levels) < 8 else 6)
    axes.set(ylabel="seconds", title="cost, with the solves and the rule")
    axes.margins(y=0.3)
    _label(axes, levels)


def _label(axes: Axes, levels: Sequence[LevelReport]) -> None:
    ticks = [f"{number}\n{each['cells']:,}" for number, each in enumerate(levels)]
    axes.set_xticks(range(len(levels)), ticks, fontsize=9 if len(levels) < 7 else 6)
    axes.set(xlabel="level, and its cells")
