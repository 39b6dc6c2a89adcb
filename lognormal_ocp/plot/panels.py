"""Which panels the maps of a result have."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.study.result import Result, fields_of
from lognormal_ocp.study.statistics import Statistics, is_field

CONTROL, PLAN = "shared control", "rates of the wells"
STD_ROUNDING = 1e-7
"""Relative to the mean: the root of what rounding leaves of a variance of zero."""

type Kind = Literal["value", "spread", "probability"]


@dataclass(frozen=True)
class Panel:
    title: str
    values: Array | None = None
    """At the basemap's points. Without them the panel is a site plan."""
    kind: Kind = "value"
    of_control: bool = False
    """Whether it has values only where the control acts."""
    span: tuple[float, float] | None = None
    """Of a scale that it shares with other panels."""


def of_result(result: Result) -> dict[str | None, list[Panel]]:
    """By field, and under None for a shared control."""
    pictures: dict[str | None, list[Panel]] = {
        name: _of_field(name, each) for name, each in result.quantities.items() if is_field(each)
    }
    if result.optimisation:
        control = fields_of(result).get("control")
        pictures[None] = [Panel(PLAN if control is None else CONTROL, control, of_control=True)]
    return pictures


def of_samples(rows: Array) -> list[Panel]:
    span = rows.min(), rows.max()
    return [Panel(f"sample {number}", row, span=span) for number, row in enumerate(rows)]


def _of_field(name: str, each: Statistics) -> list[Panel]:
    parts = [name] if np.ndim(each.mean) == 1 else [f"{name}, u", f"{name}, v"]
    rows = zip(parts, np.atleast_2d(each.mean), np.atleast_2d(each.std), strict=True)
    return [panel for part, mean, std in rows for panel in _of_part(part, mean, std, each)]


def _of_part(name: str, mean: Array, std: Array, each: Statistics) -> list[Panel]:
    if each.event:
        return [Panel(f"{name}: probability {each.event}", mean, "probability", each.of_control)]
    is_certain = std.max() <= STD_ROUNDING * np.abs(mean).max()
    return [
        Panel(f"{name}: mean", mean, "value", each.of_control),
        Panel(f"{name}: std", 0 * std if is_certain else std, "spread", each.of_control),
    ]
