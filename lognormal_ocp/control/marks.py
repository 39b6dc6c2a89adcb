"""The points of a problem that its maps mark."""

from collections.abc import Iterator
from dataclasses import replace

from lognormal_ocp.basemap import Basemap, Mark
from lognormal_ocp.fields.matern import MaternField
from lognormal_ocp.fields.measurements import Measurements
from lognormal_ocp.pde.description import Description
from lognormal_ocp.study.result import Result
from lognormal_ocp.tables import Table


def marked(basemap: Basemap, problem: Description, result: Result | None = None) -> Basemap:
    return replace(basemap, marks=[*_boreholes(problem)])


def _boreholes(problem: Description) -> Iterator[Mark]:
    if isinstance(problem.field, MaternField) and isinstance(problem.field.data, Table):
        measured = Measurements.on(problem.domain, problem.field.data, is_exact=False)
        yield from (Mark("borehole", at) for at in measured.points.T)
