"""The points of a problem that its maps mark: wells, limits and boreholes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.plot.basemap import Basemap, Mark, MarkKind
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.result import Result

IDLE = 1e-6
"""A well with a smaller share of the largest controlled rate counts as off."""


def marked(basemap: Basemap, d: Discretisation, result: Result | None = None) -> Basemap:
    """Where names compete for room, the earlier marks win."""
    found = result.optimisation if result else None
    wells = _wells(d, found.rates or {} if found else {})
    limits = _limits(d, found) if found else []
    marks = [*wells, *limits, *_boreholes(d)]
    marks.sort(key=lambda mark: mark.kind in ("idle well", "limit"))
    return replace(basemap, marks=marks)


def _wells(d: Discretisation, rates: Mapping[str, float]) -> Iterator[Mark]:
    least = IDLE * max(map(abs, rates.values()), default=0)
    for name, well in d.wells.given.items():
        kind: MarkKind = "well" if well.on is None else "well on a group"
        note = "" if well.rate is None else f"{_rate(well.rate)}, fixed"
        if name in rates:
            kind, note = (
                (kind, _rate(rates[name])) if abs(rates[name]) > least else ("idle well", "0")
            )
        yield Mark(kind, d.wells.places[name], name, note, is_focus=well.rate is None)


def _limits(d: Discretisation, found: Optimisation) -> Iterator[Mark]:
    for name, limit in (found.limits or {}).items():
        at = np.append(limit["at"], d.space.domain.box[0, len(limit["at"]) :])
        bounds = {
            "\N{GREATER-THAN OR EQUAL TO}": limit["lower"],
            "\N{LESS-THAN OR EQUAL TO}": limit["upper"],
        }
        note = ", ".join(
            f"{sign} {bound:,g}" for sign, bound in bounds.items() if bound is not None
        )
        yield Mark("binding limit" if limit["binds"] else "limit", at, name, note, is_focus=True)


def _boreholes(d: Discretisation) -> Iterator[Mark]:
    if measured_points := d.field_capabilities.measured_points:
        yield from (Mark("borehole", at) for at in measured_points(d.space.domain).T)


def _rate(rate: float) -> str:
    return f"{rate:+,.0f}" if abs(rate) >= 1000 else f"{rate:+.4g}"
