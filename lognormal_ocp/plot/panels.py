"""Chooses the panels that show a result or samples of a field. `maps.py` then draws them.

A field quantity gets a panel for its mean and one for its standard deviation, or a single one for
the probability of an event. A *shared* control, which is the same for all samples, gets one too.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.study.result import Result, fields_of
from lognormal_ocp.study.statistics import Statistics, is_field

CONTROL_TITLE = "shared control"
"""The title of the panel of a distributed shared control."""
PLAN_TITLE = "rates of the wells"
"""The title of the site plan that shows the optimal rates of wells."""
MIN_RELATIVE_STD = 1e-7
"""A standard deviation below this share of the mean is shown as zero.

It is about the square root of the rounding error in a variance that should be zero.
"""

type PanelKind = Literal["value", "std", "probability"]
"""What a panel's values are, which decides its colours."""


@dataclass(frozen=True)
class Panel:
    """One field to be shown, with its title."""

    title: str
    values: Array | None = None
    """The values at the basemap's points. None makes a site plan, which has only groups and marks.
    """
    kind: PanelKind = "value"
    of_control: bool = False
    """Whether the field is a control, and so has values only where the control acts."""
    span: tuple[float, float] | None = None
    """The lowest and the highest value of a colour scale that several panels share."""


def of_result(result: Result) -> dict[str | None, list[Panel]]:
    """Returns the panels of each field quantity by its name, and of a shared control under None."""
    pictures: dict[str | None, list[Panel]] = {}
    for name, statistics in result.quantities.items():
        if is_field(statistics):
            pictures[name] = _of_field(name, statistics)
    if result.optimisation:
        # The rates of wells are not a field, so they get a site plan, a panel without values.
        control = fields_of(result).get("control")
        title = PLAN_TITLE if control is None else CONTROL_TITLE
        pictures[None] = [Panel(title, control, of_control=True)]
    return pictures


def of_samples(rows: Array) -> list[Panel]:
    """Returns a panel for each of the `rows`, of the shape (samples, points), on one scale."""
    span = rows.min(), rows.max()
    return [Panel(f"sample {number}", row, span=span) for number, row in enumerate(rows)]


def _of_field(name: str, field: Statistics) -> list[Panel]:
    """Returns the panels of a field quantity. One with two rows holds the state u and adjoint v."""
    parts = [name] if np.ndim(field.mean) == 1 else [f"{name}, u", f"{name}, v"]
    panels = []
    for part, mean, std in zip(parts, *np.atleast_2d(field.mean, field.std), strict=True):
        # The mean of an event, such as "above 3", is its probability at each point.
        if field.event:
            panels.append(Panel(f"{part}: probability {field.event}", mean, "probability"))
        else:
            is_certain = std.max() <= MIN_RELATIVE_STD * np.abs(mean).max()
            panels.append(Panel(f"{part}: mean", mean))
            panels.append(Panel(f"{part}: std", 0 * std if is_certain else std, "std"))
    return [replace(panel, of_control=field.of_control) for panel in panels]
