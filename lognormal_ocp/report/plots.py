"""Pictures of the convergence and of fields. They need no display."""

import io
import math
from collections.abc import Mapping
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from lognormal_ocp.integrand import Array, Integers, Value
from lognormal_ocp.study.result import Optimisation, Result


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def convergence(result: Result) -> Figure:
    count = len(result.quantities)
    rows, columns = math.ceil(count / 3), min(count, 3)
    figure = Figure((4.8 * columns, 3.6 * rows), layout="constrained")
    for i, (name, statistics) in enumerate(result.quantities.items()):
        axes, keys = figure.add_subplot(rows, columns, i + 1), ("solves", name, f"{name}_error")
        solves, means, errors = (np.array([row[key] for row in result.history]) for key in keys)
        curves = {"error estimate": errors}
        if not np.ndim(statistics.mean):
            curves["distance to the last mean"] = np.abs(means - means[-1])
        for label, curve in curves.items():
            axes.plot(solves, np.where(curve > 0, curve, np.nan), ".-", label=label)
        if errors.any():
            axes.set(xscale="log", yscale="log")
        axes.set(xlabel="solves")
        axes.set_title(name, parse_math=False)
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def optimisation(found: Optimisation) -> Figure:
    figure = Figure((5.5, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="PDE solves", ylabel="norm of the gradient", yscale="log")
    for number in sorted({row["round"] for row in found.history}):
        rows = [row for row in found.history if row["round"] == number]
        points = [(row["pde_solves"], row["gradient_norm"] or np.nan) for row in rows]
        axes.plot(*np.transpose(points), "o-", label=f"round {number}: {rows[0]['nodes']} nodes")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def fields(points: Array, cells: Integers, panels: Mapping[str, Value]) -> Figure:
    """Side by side. `cells` are simplices; a solid is cut halfway along its thinnest axis."""
    figure = Figure((5 * len(panels), 4), layout="constrained")
    for i, (title, values) in enumerate(panels.items()):
        draw(figure.add_subplot(1, len(panels), i + 1), points, cells, np.asarray(values), title)
    return figure


def draw(axes: Axes, points: Array, cells: Integers, values: Array, title: str) -> None:
    extents = np.ptp(points, axis=0)
    if cells.shape[1] == 2:
        along = int(extents.argmax())
        order = np.argsort(points[:, along])
        axes.plot(points[order, along], values[order])
        axes.set(xlabel="xyz"[along])
        axes.grid(alpha=0.3)
    else:
        across = 2 - int(np.round(extents[::-1] / extents.max(), 6).argmin())
        shown = [axis for axis in range(3) if axis != across]
        if cells.shape[1] == 4:
            middle = points[:, across].min() + extents[across] / 2
            title += f" at {'xyz'[across]} = {middle:.3g}"
            corners = _slice(np.c_[points, values], cells, points[:, across] - middle)
            points, values = corners[:, :3], corners[:, 3]
            cells = np.arange(len(corners)).reshape(-1, 3)
            # A plane through vertices leaves triangles without area, which would draw as scratches.
            sides = points[cells[:, 1:]][..., shown] - points[cells[:, :1]][..., shown]
            cells = cells[np.abs(np.linalg.det(sides)) > 1e-12 * extents[shown].prod()]
        if len(cells):
            x, y = points[:, shown].T
            picture = axes.tripcolor(Triangulation(x, y, cells), values, shading="gouraud")
            axes.figure.colorbar(picture, ax=axes, shrink=0.8)
        axes.set(aspect="equal", xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
    axes.set_title(title, parse_math=False)


def _slice(data: Array, tetrahedra: Integers, heights: Array) -> Array:
    """`data` at the corners of the triangles in which the plane of height 0 cuts the cells."""
    above = heights[tetrahedra] > 0
    cut = tetrahedra[above.any(axis=1) & ~above.all(axis=1)]
    edges = cut[:, list(combinations(range(4), 2))]
    crosses = (heights[edges[..., 0]] > 0) != (heights[edges[..., 1]] > 0)
    first = np.argsort(~crosses, axis=1, stable=True)[:, :4]
    # With four crossings, the first and the last edge in this order are opposite corners.
    four = np.flatnonzero(crosses.sum(axis=1) == 4)
    owners = np.append(np.arange(len(cut)), four)
    a, b = edges[owners[:, None], np.vstack([first[:, :3], first[four, 1:]])].reshape(-1, 2).T
    share = heights[a] / (heights[a] - heights[b])
    return np.asarray(data[a] + share[:, None] * (data[b] - data[a]))
