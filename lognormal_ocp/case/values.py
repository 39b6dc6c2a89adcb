"""The types of the values in a case file, with which `schema.py` annotates its keys.

Each type carries pydantic validators. They accept the convenient ways to write a value, such as one
number for a list of one, and refuse what pydantic would silently convert, such as true for 1.
Where a value is parsed, a serializer restores the text that the user typed, because the case is
written to result.json and is hashed to find its stored solves.
"""

import math
import re
from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, TypeAdapter, ValidationError

from lognormal_ocp.case.expressions import Expression, parse
from lognormal_ocp.errors import InputError


def normalise_choice(value: object) -> object:
    """Returns a word in lower case and with hyphens, so that "Monte Carlo" is "monte-carlo"."""
    return re.sub(r"[\s_]+", "-", value.strip().lower()) if isinstance(value, str) else value


def _refuse_bool(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"must be a number, not {str(value).lower()}")
    return value


def _as_list(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _parse_formula(value: object) -> Expression | float:
    """Parses a text, or checks a number. 1e308 is about the largest that a float can hold."""
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise InputError(f"must be a finite number or an expression in quotes, not {value!r}")
    return float(value)


def _parse_zoned(value: object) -> object:
    adapter = TypeAdapter[object](dict[str, Formula] if isinstance(value, dict) else Formula)
    return adapter.validate_python(value)


def _as_typed(value: object) -> object:
    """Returns the value with each parsed expression replaced by its text."""
    if isinstance(value, dict):
        return {group: _as_typed(formula) for group, formula in value.items()}
    return getattr(value, "text", value)


def _check_group(value: object) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"must be the name or number of a group, not {value!r}")
    return value


def _zero_on_listed_groups(value: object) -> object:
    return value if isinstance(value, dict) else {str(_check_group(g)): 0 for g in _as_list(value)}


def _parse_lengths(value: object) -> float | tuple[float, ...]:
    try:
        numbers: tuple[float, ...] = TypeAdapter(NumberList).validate_python(value)
    except ValidationError:
        numbers = (math.nan,)  # This leads to the message below.
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"must be a finite number, or a list of them, not {value!r}")
    return numbers if isinstance(value, list) else numbers[0]


Number = Annotated[float, BeforeValidator(_refuse_bool)]
"""A real number."""
Count = Annotated[int, BeforeValidator(_refuse_bool)]
"""An integer, which may be written as 1e4."""
NumberList = Annotated[tuple[Number, ...], BeforeValidator(_as_list)]
"""A list of numbers, for which a single number may stand."""
Lengths = Annotated[float | tuple[float, ...], BeforeValidator(_parse_lengths)]
"""One length, or one for each axis. A single one stays a number, as stored runs hashed it so."""
Choice = Annotated[str, BeforeValidator(normalise_choice)]
"""One of a few words, in any letter case. The code that takes it checks which words there are."""
EntryName = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, int) else v)]
"""The name of a well or a sheet. Names are text, even where they are written as integers."""
GroupName = Annotated[str | int, PlainValidator(_check_group)]
"""The name or the number of a group, which is a labelled part of the mesh."""
Formula = Annotated[Expression | float, PlainValidator(_parse_formula), PlainSerializer(_as_typed)]
"""A number, or an expression in x, y and z."""
FormulaList = Annotated[tuple[Formula, ...], BeforeValidator(_as_list)]
"""A list of formulas, for which a single formula may stand."""
Zoned = Annotated[
    Formula | dict[str, Formula], PlainValidator(_parse_zoned), PlainSerializer(_as_typed)
]
"""One formula for the entire domain, or a table with a formula for each group of cells."""
DirichletValues = Annotated[dict[str, Formula], BeforeValidator(_zero_on_listed_groups)]
"""A table with a formula for each group. A list of groups is short for the value 0 on each."""
