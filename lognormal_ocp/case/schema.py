"""The case file's tables and keys. docs/case-file.md explains them.

This checks spelling and types. Defaults and ranges stand once, in the Python API that takes the
values under the same names.
"""

import math
import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapSerializer,
    WrapValidator,
    model_validator,
)

from lognormal_ocp.case.expressions import Expression, parse
from lognormal_ocp.errors import InputError, check_choice, check_number, suggestion

FORMAT = 1
NEEDS_BETA = (
    "problem.beta: is missing, and a control needs it unless it is shared wells under limits; "
    'for the flow alone, add a table [control] with kind = "none"'
)


def _number(value: object) -> object:
    if isinstance(value, bool):
        raise InputError(f"must be a number, not {str(value).lower()}")
    return value


def _expression(value: object) -> Expression | float:
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise InputError(f"must be a finite number or an expression in quotes, not {value!r}")
    return float(value)


def _zoned(value: object) -> object:
    return TypeAdapter(dict[str, Data] if isinstance(value, dict) else Data).validate_python(value)


def _as_typed(data: object) -> object:
    if isinstance(data, dict):
        return {group: _as_typed(each) for group, each in data.items()}
    return getattr(data, "text", data)


def _choice(value: object) -> object:
    return re.sub(r"[\s_]+", "-", value.strip().lower()) if isinstance(value, str) else value


def _group(value: object) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"must be the name or number of a group, not {value!r}")
    return value


def _name(value: object) -> object:
    """TOML's keys are text, even where they look like numbers."""
    return str(value) if isinstance(value, int) else value


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _held(value: object) -> object:
    """A list of groups is short for a table of zeros."""
    return value if isinstance(value, dict) else {str(_group(g)): 0 for g in _listed(value)}


def _lengths(value: object) -> float | tuple[float, ...]:
    """One stays a number, as in the origin of stored runs."""
    try:
        numbers: tuple[float, ...] = TypeAdapter(Numbers).validate_python(value)
    except ValidationError:
        numbers = (math.nan,)
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"must be a finite number, or a list of them, not {value!r}")
    return numbers if isinstance(value, list) else numbers[0]


Number = Annotated[float, BeforeValidator(_number)]
Numbers = Annotated[tuple[Number, ...], BeforeValidator(_listed)]
Lengths = Annotated[float | tuple[float, ...], BeforeValidator(_lengths)]
Count = Annotated[int, BeforeValidator(_number)]
Choice = Annotated[str, BeforeValidator(_choice)]
Group = Annotated[str | int, PlainValidator(_group)]
_AS_TYPED = PlainSerializer(_as_typed)
Data = Annotated[Expression | float, PlainValidator(_expression), _AS_TYPED]
Zoned = Annotated[Data | dict[str, Data], PlainValidator(_zoned), _AS_TYPED]


class CaseTable(BaseModel):
    model_config = {"frozen": True, "extra": "forbid", "allow_inf_nan": False}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: object) -> object:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise InputError(f"{key}: unknown key; {suggestion(key, cls.model_fields)}")
        return table

    def given(self, *without: str) -> dict[str, Any]:
        """The keys that have a value, as arguments for the Python API."""
        return {key: value for key, value in self if value is not None and key not in without}


class KindedTable(CaseTable):
    kind: Choice

    KINDS: ClassVar[dict[str, str]]
    """For each kind, the keys that not all kinds take; a question mark makes one optional."""
    WHY_NOT: ClassVar[str] = '"{}" has no use for it'

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        check_choice("kind", self.kind, self.KINDS)
        for key in self.given():
            owners = [k for k, keys in self.KINDS.items() if key in keys.replace("?", "").split()]
            if owners and self.kind not in owners:
                reason = self.WHY_NOT.format(self.kind)
                raise InputError(f'{key}: needs kind = "{owners[0]}"; {reason}')
        for key in self.KINDS[self.kind].split():
            if not key.endswith("?") and key not in self.given():
                raise InputError(f'{key}: is missing, and kind = "{self.kind}" needs it')
        return self


class FileTable(CaseTable):
    """May stand in place of the name of a file of measurements, wells or limits."""

    file: str
    columns: dict[str, str] | None = None
    sheet: Annotated[str, BeforeValidator(_name)] | None = None
    encoding: str | None = None


def _file(value: object) -> str | FileTable:
    if not isinstance(value, str | dict):
        raise InputError(f"must be the name of a file, or a table with the key file, not {value!r}")
    return value if isinstance(value, str) else FileTable.model_validate(value)


def _file_as_typed(value: object) -> object:
    return value.given() if isinstance(value, FileTable) else value


File = Annotated[str | FileTable, PlainValidator(_file), PlainSerializer(_file_as_typed)]


class MeshTable(CaseTable):
    shape: Choice | None = None
    cells: Count | None = None
    file: str | None = None
    facets: str | None = None
    degree: Count = 1
    refine: Count = 0

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        built_in = [self.shape is not None, self.cells is not None]
        if any(built_in) if self.file is not None else not all(built_in):
            raise InputError("shape: give either shape and cells, or file")
        if self.facets is not None and self.file is None:
            raise InputError("facets: needs file, the mesh that they belong to")
        return self


class FieldTable(KindedTable):
    mean: Zoned = 0.0
    decay: Number | None = None
    amplitude: Number | None = None
    terms: Count | None = None
    modes: Annotated[tuple[Data, ...], BeforeValidator(_listed)] | None = None
    std: Number | None = None
    length: Lengths | None = None
    smoothness: Number | None = None
    captured: Number | None = None
    levels: Count | None = None
    angle: Number | None = None
    data: File | None = None
    noise: Number | None = None

    KINDS = {
        "sine": "decay amplitude terms?",
        "expressions": "modes",
        "matern": "std length smoothness terms? captured? angle? data? noise?",
        "wavelet": "decay amplitude levels?",
    }


def _is_whole(field: object) -> bool:
    """Of the table as it was typed."""
    if not isinstance(field, dict) or field.keys() & {"terms", "captured", "levels"}:
        return False
    return _choice(field.get("kind")) in ("matern", "sine", "wavelet")


class LeakageTable(CaseTable):
    conductance: Data
    head: Data


class ProblemTable(CaseTable):
    beta: Number | None = None
    source: Zoned = 0.0
    target: Data | None = None
    target_from_control: Data | None = None
    dirichlet: Annotated[dict[str, Data], BeforeValidator(_held)] | None = None
    observe: Group | None = None
    solver: Choice = "auto"
    inflow: dict[str, Data] | None = None
    leakage: dict[str, LeakageTable] | None = None

    @model_validator(mode="after")
    def _before_the_mesh_is_built(self) -> Self:
        if self.beta is not None:
            check_number("beta", self.beta, above=0)
        return self


class ControlTable(KindedTable):
    kind: Choice = "adapted"
    on: Group | None = None
    lower: Data | None = None
    upper: Data | None = None
    risk: Choice | None = None
    weight: Number | None = None
    level: Number | None = None
    reliability: Number | None = None

    KINDS = {"adapted": "", "shared": "lower? upper? risk? weight? level? reliability?", "none": ""}
    WHY_NOT = (
        "an adapted control is found for each y alone by one linear solve, which admits no "
        "bounds, risk measure or limits; adapted wells take bounds of their own"
    )

    @model_validator(mode="before")
    @classmethod
    def _none_stands_alone(cls, table: object) -> object:
        if isinstance(table, dict) and _choice(table.get("kind")) == "none":
            for key in sorted(table.keys() & cls.model_fields.keys() - {"kind"}):
                raise InputError(f'{key}: kind = "none" has no use for it')
        return table


class MethodTable(KindedTable):
    kind: Choice = "sparse"
    max_solves: Count | None = None
    tolerance: Number | None = None
    indicator: Choice | None = None
    rule: Choice | None = None
    max_indices: Count | None = None
    goal: Choice | None = None
    rho: Numbers | None = None
    seed: Count | None = None
    max_levels: Count | None = None
    max_memory: Number | None = None

    KINDS = {
        "multilevel": "max_levels? max_memory? seed?",
        "sparse": "indicator? rule? max_indices? goal? rho?",
        "monte-carlo": "seed?",
        "quasi-monte-carlo": "seed?",
    }


class QuantityTable(CaseTable):
    of: Choice
    at: Numbers | None = None
    integral: bool = False
    through: Group | None = None
    well: Annotated[str, BeforeValidator(_name)] | None = None
    above: Number | None = None
    below: Number | None = None
    quantiles: Numbers | None = None

    @property
    def is_field(self) -> bool:
        return self.of not in ("cost", "flux", "rate") and self.at is None and not self.integral


class WellTable(CaseTable):
    at: Numbers | None = None
    on: Group | None = None
    rate: Number | None = None
    lower: Number | None = None
    upper: Number | None = None
    price: Number | None = None


class LimitTable(CaseTable):
    at: Numbers
    lower: Number | None = None
    upper: Number | None = None


def _or_file(value: object, entries: ValidatorFunctionWrapHandler) -> object:
    """In place of named entries may stand a file that lists them. An entry is never text."""
    is_file = isinstance(value.get("file") if isinstance(value, dict) else value, str)
    return _file(value) if is_file else entries(value)


_OR_FILE = WrapValidator(_or_file)
_AS_GIVEN = WrapSerializer(
    lambda value, entries: entries(value) if isinstance(value, dict) else _file_as_typed(value)
)


class ParallelTable(CaseTable):
    ranks_per_solve: Count = 1


class Case(CaseTable):
    format: Count = FORMAT
    mesh: MeshTable
    field: FieldTable
    problem: ProblemTable = ProblemTable()
    control: ControlTable = ControlTable()
    wells: Annotated[dict[str, WellTable], _OR_FILE, _AS_GIVEN] | None = None
    limits: Annotated[dict[str, LimitTable], _OR_FILE, _AS_GIVEN] | None = None
    method: MethodTable = MethodTable()
    quantities: dict[str, QuantityTable] = {"cost": QuantityTable(of="cost")}
    parallel: ParallelTable = ParallelTable()

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, table: dict[str, object]) -> object:
        if table.get("format", FORMAT) != FORMAT:
            raise InputError(f"format: this version reads format {FORMAT}; upgrade lognormal_ocp")
        return table

    @model_validator(mode="before")
    @classmethod
    def _default_method_suits(cls, table: dict[str, object]) -> object:
        """Sparse quadrature serves neither a whole field nor limits."""
        method, is_whole = table.get("method", {}), _is_whole(table.get("field"))
        if (is_whole or table.get("limits")) and isinstance(method, dict):
            kind = "multilevel" if is_whole else "quasi-monte-carlo"
            return table | {"method": {"kind": kind} | method}
        return table

    @model_validator(mode="after")
    def _problem_fits_control(self) -> Self:
        if self.limits and self.control.kind != "shared":
            raise InputError('limits: need control.kind = "shared", one set of rates for all y')
        if self.control.kind != "none":
            if self.problem.beta is None and not (self.wells or self.limits):
                raise InputError(NEEDS_BETA)
            return self
        for key in ("beta", "target", "target_from_control", "observe"):
            if key in self.problem.given():
                raise InputError(f'problem.{key}: control.kind = "none" has no use for it')
        if "quantities" not in self.model_fields_set:
            object.__setattr__(self, "quantities", {"state": QuantityTable(of="state")})
        return self
