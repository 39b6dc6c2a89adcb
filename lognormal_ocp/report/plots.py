"""Pictures of the convergence and of fields. They need no display."""

import io
import math
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.tri import Triangulation

from lognormal_ocp.integrand import Array, Integers
from lognormal_ocp.names import printable
from lognormal_ocp.study.result import Optimisation, Result
from lognormal_ocp.study.statistics import Statistics, is_field

MOST_PANELS = 12
"""For the quantities in one picture. A shared control's panel comes on top of these."""
LONGEST_TITLE = 44
CONTROL = "shared control"


class Picture(Figure):
    """A notebook shows this by itself; a plain figure needs pyplot to have been started."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def convergence(result: Result, names: Sequence[str], found: Optimisation | None) -> Figure:
    """A panel for each of these quantities, and one for the steps of an optimisation."""
    worst = set(sorted(names, key=lambda name: -_relative_error(result[name]))[:MOST_PANELS])
    shown = [name for name in names if name in worst]
    figure, panels = _panels(len(shown) + bool(found), columns=3, size=(4.8, 3.6))
    if len(shown) < len(names):
        figure.suptitle(
            f"The {len(shown)} of {len(names)} quantities with the largest relative errors"
        )
    for axes, name in zip(panels, shown, strict=False):
        _draw_errors(axes, result, name)
    if found:
        _draw_steps(panels[-1], found)
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def _relative_error(each: Statistics) -> float:
    """Against the largest root mean square of its entries."""
    size = np.sqrt(np.max(np.square(each.mean) + np.nan_to_num(each.variance)))
    return float(np.max(each.error) / size) if size else 0.0


def _draw_errors(axes: Axes, result: Result, name: str) -> None:
    """An array is shown by its worst entry."""
    solves, means, errors = (
        np.array([row[key] for row in result.history]).reshape(len(result.history), -1)
        for key in ("solves", name, f"{name}_error")
    )
    curves = {"error estimate": errors.max(axis=1)}
    if not is_field(result[name]):
        curves["distance to the last mean"] = np.abs(means - means[-1]).max(axis=1)
    for label, curve in curves.items():
        axes.plot(solves, np.where(curve > 0, curve, np.nan), ".-", label=label)
    if errors.any():
        axes.set(xscale="log", yscale="log")
        steps = (1, 2, 5) if solves.max() < 300 * solves.min() else (1,)
        axes.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="solves")
    _set_title(axes, name)


def _draw_steps(axes: Axes, found: Optimisation) -> None:
    axes.set(xlabel="PDE solves", ylabel="norm of the gradient", yscale="log", title="optimisation")
    for number in sorted({row["round"] for row in found.history}):
        rows = [row for row in found.history if row["round"] == number]
        points = [(row["pde_solves"], row["gradient_norm"] or np.nan) for row in rows]
        axes.plot(*np.transpose(points), "o-", label=f"round {number}: {rows[0]['nodes']} nodes")


def field_pictures(result: Result) -> dict[str | None, dict[str, Array]]:
    """The title and the values of each panel: by field, and under None for a shared control."""
    pictures: dict[str | None, dict[str, Array]] = {}
    for name, each in result.quantities.items():
        if is_field(each):
            parts = [name] if np.ndim(each.mean) == 1 else [f"{name}, u", f"{name}, v"]
            rows = zip(parts, np.atleast_2d(each.mean), np.atleast_2d(each.std), strict=True)
            pictures[name] = {
                f"{part}: {title}": values
                for part, mean, std in rows
                for title, values in (("mean", mean), ("std", std))
            }
    if result.optimisation:
        pictures[None] = {CONTROL: result.optimisation.control}
    return pictures


def fields(points: Array, cells: Integers, titled: Mapping[str, Array]) -> Figure:
    """`cells` are simplices; a solid is cut halfway along its thinnest axis."""
    shown = [title for i, title in enumerate(titled) if i < MOST_PANELS or title == CONTROL]
    figure, panels = _panels(len(shown), columns=2 if len(shown) <= 8 else 4, size=(5, 4))
    if len(shown) < len(titled):
        figure.suptitle(f"{len(shown)} of {len(titled)} panels; problem.write saves all fields")
    for axes, title in zip(panels, shown, strict=True):
        draw(axes, points, cells, titled[title], title)
    return figure


def samples(points: Array, cells: Integers, rows: Array) -> Figure:
    """A panel for each row, all on one scale."""
    shown = rows[:MOST_PANELS]
    figure, panels = _panels(len(shown), columns=2 if len(shown) <= 4 else 3, size=(5, 4))
    if len(shown) < len(rows):
        figure.suptitle(f"{len(shown)} of {len(rows)} samples")
    for number, (axes, values) in enumerate(zip(panels, shown, strict=True)):
        draw(axes, points, cells, values, f"sample {number}")
        for picture in axes.collections:
            picture.set_clim(shown.min(), shown.max())
        if axes.lines:
            axes.sharey(panels[0])
            axes.autoscale()
    return figure


def _panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    rows, columns = math.ceil(count / columns), min(count, columns)
    figure = Picture((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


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
    _set_title(axes, title)


def _set_title(axes: Axes, title: str) -> None:
    """One line that fits the panel. Its end stays, which tells a mean from a deviation."""
    line, half = printable(str(title)), LONGEST_TITLE // 2
    short = line if len(line) <= LONGEST_TITLE else f"{line[: half - 3]}...{line[-half:]}"
    axes.set_title(short, parse_math=False)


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
