"""Adds a problem's wells, limits and boreholes to the basemap that its fields are drawn on.

`Problem.plot` and the `run` command call this, since `plot/` knows arrays but no problem.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.plot.basemap import Basemap, Mark, MarkKind
from lognormal_ocp.study.optimisation import Optimisation
from lognormal_ocp.study.result import Result

MAX_IDLE_RATE_SHARE = 1e-6
"""A well with at most this share of the largest controlled rate is drawn as switched off."""


def marked(basemap: Basemap, d: Discretisation, result: Result | None = None) -> Basemap:
    """Returns the basemap with its marks. A `result` adds its optimal rates and its limits."""
    optimum = result.optimisation if result else None
    marks = list(_well_marks(d, (optimum.rates or {}) if optimum else {}))
    if optimum:
        marks += _limit_marks(d, optimum)
    if measured_points := d.field_capabilities.measured_points:
        marks += [Mark("borehole", at) for at in measured_points(d.space.domain).T]
    # Where labels overlap, the earlier mark keeps its own, so the least important marks go last.
    marks.sort(key=lambda mark: mark.kind in ("idle well", "limit"))
    return replace(basemap, marks=marks)


def _well_marks(d: Discretisation, optimal_rates: Mapping[str, float]) -> Iterator[Mark]:
    """Yields a mark for each well, with its fixed or its optimal rate if it has one."""
    idle_rate = MAX_IDLE_RATE_SHARE * max(map(abs, optimal_rates.values()), default=0)
    for name, well in d.wells.given.items():
        kind: MarkKind = "well" if well.on is None else "well on a group"
        if name not in optimal_rates:
            note = "" if well.rate is None else f"{_format_rate(well.rate)}, fixed"
        elif abs(optimal_rates[name]) > idle_rate:
            note = _format_rate(optimal_rates[name])
        else:
            kind, note = "idle well", "0"
        yield Mark(kind, d.wells.places[name], name, note, is_focus=well.rate is None)


def _limit_marks(d: Discretisation, optimum: Optimisation) -> Iterator[Mark]:
    """Yields a mark for each limit. A limit *binds* if it constrains the optimum."""
    signs = "\N{GREATER-THAN OR EQUAL TO}", "\N{LESS-THAN OR EQUAL TO}"
    for name, limit in (optimum.limits or {}).items():
        # The coordinates that the user left out are those of the bounding box's lower corner.
        at = np.append(limit["at"], d.space.domain.box[0, len(limit["at"]) :])
        bounds = zip(signs, (limit["lower"], limit["upper"]), strict=True)
        note = ", ".join(f"{sign} {bound:,g}" for sign, bound in bounds if bound is not None)
        yield Mark("binding limit" if limit["binds"] else "limit", at, name, note, is_focus=True)


def _format_rate(rate: float) -> str:
    return f"{rate:+,.0f}" if abs(rate) >= 1000 else f"{rate:+.4g}"
