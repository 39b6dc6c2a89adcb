"""A well as users state it: a source or sink of water at a point, or spread over a group.

`well_loads.py` puts wells on a mesh. The limits in `wells/limits.py` are stated in the same ways,
and so share `Entries` and `keep_range`.
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike

from lognormal_ocp.errors import InputError, check_not_negative, check_number, set_frozen_fields
from lognormal_ocp.io.tables.table import Table
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.pde.points import keep_point
from lognormal_ocp.reprs import Settings

type Entries[T] = (
    Mapping[str, T | Mapping[str, object]]
    | Mapping[str, ArrayLike | os.PathLike[str] | Mapping[str, str]]
    | str
    | os.PathLike[str]
    | Table
)
"""The ways to give wells or limits: a dict by name, of objects or of dicts of their arguments;
or a table, as a dict of its columns or as its file."""


@dataclass(frozen=True, repr=False)
class Well(Settings):
    """A well of `Problem(wells=...)`. A positive rate injects, and a negative one pumps.

    Args:
        at: The coordinates of a point.
        on: A group of any dimension over which the rate is spread evenly, in place of `at`.
        rate: The fixed rate. Without it the well is a control.
        lower: The least rate of a controlled well.
        upper: The largest rate of a controlled well; 0 for a well that may only pump.
        price: What a unit of its rate costs, in either direction, where there is no target.

    Example:
        >>> import lognormal_ocp as lo
        >>> wells = {"P": lo.Well(at=[0.5], rate=-4)}
        >>> problem = lo.Problem(lo.Domain.unit("interval", 8), lo.ModeField([]), wells=wells)
        >>> print(problem.solve([0]).state.x.array.min().round(9))
        -1.0
    """

    at: Sequence[float] | None = None
    _: KW_ONLY
    on: Where | None = None
    rate: float | None = None
    lower: float | None = None
    upper: float | None = None
    price: float = 1.0

    def __post_init__(self) -> None:
        keep_point(self)
        if (self.at is None) == (self.on is None):
            raise InputError("at: give either at, a point, or on, a group")
        keep_range(self)
        check_not_negative("price", self.price)
        if self.rate is not None:
            check_number("rate", self.rate)
            if self.lower is not None or self.upper is not None:
                raise InputError("rate: fixes the well, which then takes neither lower nor upper")


def keep_range(entry: Any) -> None:
    """Checks the `lower` and `upper` of a well or a limit, and turns an infinite one into None."""
    for key, unbounded in (("lower", -math.inf), ("upper", math.inf)):
        if isinstance(value := getattr(entry, key), float) and value == unbounded:
            set_frozen_fields(entry, **{key: None})
        elif value is not None:
            check_number(key, value)
    if entry.lower is not None and entry.upper is not None and entry.lower > entry.upper:
        raise InputError(f"lower: {entry.lower:g} is above upper, {entry.upper:g}")
