"""The tables and keys of a case file, as pydantic models. docs/case-file.md explains each key.

These models check spelling, types, and which keys go together. Most defaults and ranges are stated
only once, in the Python API, to which `building.py` passes the values under the same names. So
None means here that a key was not given. The types of the values are in `values.py`. A table's
`KINDS` lists, for each `kind`, the keys that not all kinds take; a "?" marks an optional one. The
control of the kind "none" takes no other key at all.
"""

from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from lognormal_ocp.case import values
from lognormal_ocp.case.base_tables import OR_FILE, OR_FILE_AS_TYPED, CaseTable, File, KindedTable
from lognormal_ocp.errors import InputError, check_number

CASE_FORMAT = 1
"""The version of the case file's layout that this release reads."""
NEEDS_BETA = (
    "problem.beta: is missing, and a control needs it unless it is shared wells under limits; "
    'for the flow alone, add a table [control] with kind = "none"'
)
"""The message for a control without the weight beta of its cost."""


class MeshTable(CaseTable):
    """The table [mesh]: a built-in unit interval, square or cube, or a mesh file."""

    shape: values.Choice | None = None
    cells: values.Count | None = None
    file: str | None = None
    facets: str | None = None
    degree: values.Count = 1
    refine: values.Count = 0

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        built_in = [self.shape is not None, self.cells is not None]
        if any(built_in) if self.file is not None else not all(built_in):
            raise InputError("shape: give either shape and cells, or file")
        if self.facets is not None and self.file is None:
            raise InputError("facets: needs file, the mesh that they belong to")
        return self


class FieldTable(KindedTable):
    """The table [field]: the Gaussian random field kappa, whose exponential is the coefficient."""

    mean: values.Zoned = 0.0
    decay: values.Number | None = None
    amplitude: values.Number | None = None
    terms: values.Count | None = None
    modes: values.FormulaList | None = None
    std: values.Number | None = None
    length: values.Lengths | None = None
    smoothness: values.Number | None = None
    captured: values.Number | None = None
    levels: values.Count | None = None
    angle: values.Number | None = None
    data: File | None = None
    noise: values.Number | None = None

    KINDS: ClassVar = {
        "sine": "decay amplitude terms?",
        "expressions": "modes",
        "matern": "std length smoothness terms? captured? angle? data? noise?",
        "wavelet": "decay amplitude levels?",
    }


class LeakageTable(CaseTable):
    """A Robin term on one group, through which conductance * (head - u) flows in."""

    conductance: values.Formula
    head: values.Formula


class ProblemTable(CaseTable):
    """The table [problem]: the data and boundary conditions of the PDE, and its cost."""

    beta: values.Number | None = None
    source: values.Zoned = 0.0
    target: values.Formula | None = None
    target_from_control: values.Formula | None = None
    dirichlet: values.DirichletValues | None = None
    observe: values.GroupName | None = None
    solver: values.Choice = "auto"
    inflow: dict[str, values.Formula] | None = None
    leakage: dict[str, LeakageTable] | None = None

    @model_validator(mode="after")
    def _check_beta(self) -> Self:
        """Checks beta early, so that the user need not wait for the mesh to be built."""
        if self.beta is not None:
            check_number("beta", self.beta, above=0)
        return self


class ControlTable(KindedTable):
    """The table [control]. An adapted control depends on the sample y; a shared one does not."""

    kind: values.Choice = "adapted"
    on: values.GroupName | None = None
    lower: values.Formula | None = None
    upper: values.Formula | None = None
    risk: values.Choice | None = None
    weight: values.Number | None = None
    level: values.Number | None = None
    reliability: values.Number | None = None

    KINDS: ClassVar = {
        "adapted": "",
        "shared": "lower? upper? risk? weight? level? reliability?",
        "none": "",
    }
    WRONG_KIND_REASON = (
        "an adapted control is found for each y alone by one linear solve, which admits no "
        "bounds, risk measure or limits; adapted wells take bounds of their own"
    )

    @model_validator(mode="before")
    @classmethod
    def _check_none_has_no_keys(cls, table: object) -> object:
        if isinstance(table, dict) and values.normalise_choice(table.get("kind")) == "none":
            keys = table.keys() & cls.model_fields.keys() - {"kind"}
            if keys:
                raise InputError(f'{min(keys)}: kind = "none" has no use for it')
        return table


class MethodTable(KindedTable):
    """The table [method]: the quadrature over the random parameters, and when it stops."""

    kind: values.Choice = "sparse"
    max_solves: values.Count | None = None
    tolerance: values.Number | None = None
    indicator: values.Choice | None = None
    rule: values.Choice | None = None
    max_indices: values.Count | None = None
    goal: values.Choice | None = None
    rho: values.NumberList | None = None
    seed: values.Count | None = None
    max_levels: values.Count | None = None
    max_memory: values.Number | None = None

    KINDS: ClassVar = {
        "multilevel": "max_levels? max_memory? seed?",
        "sparse": "indicator? rule? max_indices? goal? rho?",
        "monte-carlo": "seed?",
        "quasi-monte-carlo": "seed?",
    }


class QuantityTable(CaseTable):
    """One entry of [quantities]: something whose statistics the run reports."""

    of: values.Choice
    at: values.NumberList | None = None
    integral: bool = False
    through: values.GroupName | None = None
    well: values.EntryName | None = None
    above: values.Number | None = None
    below: values.Number | None = None
    quantiles: values.NumberList | None = None

    @property
    def is_field(self) -> bool:
        """Whether the quantity is a function on the mesh, and not a number."""
        return self.of not in ("cost", "flux", "rate") and self.at is None and not self.integral


class WellTable(CaseTable):
    """One entry of [wells]. The control chooses the rate of a well that has none."""

    at: values.NumberList | None = None
    on: values.GroupName | None = None
    rate: values.Number | None = None
    lower: values.Number | None = None
    upper: values.Number | None = None
    price: values.Number | None = None


class LimitTable(CaseTable):
    """One entry of [limits]: bounds on the state at a point, which the wells have to keep."""

    at: values.NumberList
    lower: values.Number | None = None
    upper: values.Number | None = None


class ParallelTable(CaseTable):
    """The table [parallel]: how many MPI ranks share the mesh of one solve."""

    ranks_per_solve: values.Count = 1


class Case(CaseTable):
    """An entire case file, with the checks and defaults that involve several of its tables."""

    format: values.Count = CASE_FORMAT
    mesh: MeshTable
    field: FieldTable
    problem: ProblemTable = ProblemTable()
    control: ControlTable = ControlTable()
    wells: Annotated[dict[str, WellTable], OR_FILE, OR_FILE_AS_TYPED] | None = None
    limits: Annotated[dict[str, LimitTable], OR_FILE, OR_FILE_AS_TYPED] | None = None
    method: MethodTable = MethodTable()
    quantities: dict[str, QuantityTable] = Field({"cost": QuantityTable(of="cost")})
    parallel: ParallelTable = ParallelTable()

    @model_validator(mode="before")
    @classmethod
    def _check_format(cls, table: dict[str, object]) -> object:
        if table.get("format", CASE_FORMAT) != CASE_FORMAT:
            advice = "upgrade lognormal_ocp"
            raise InputError(f"format: this version reads format {CASE_FORMAT}; {advice}")
        return table

    @model_validator(mode="before")
    @classmethod
    def _choose_default_method(cls, table: dict[str, object]) -> object:
        """Replaces the default of sparse quadrature for an untruncated field, or for limits."""
        method, is_untruncated = table.get("method", {}), _is_untruncated(table.get("field"))
        if (is_untruncated or table.get("limits")) and isinstance(method, dict):
            kind = "multilevel" if is_untruncated else "quasi-monte-carlo"
            return table | {"method": {"kind": kind} | method}
        return table

    @model_validator(mode="after")
    def _check_problem_fits_control(self) -> Self:
        """Checks the keys that depend on the kind of control.

        Without a control there is no cost, so the default quantity is then the state.
        """
        if self.limits and self.control.kind != "shared":
            raise InputError('limits: need control.kind = "shared", one set of rates for all y')
        if self.control.kind != "none":
            if self.problem.beta is None and not (self.wells or self.limits):
                raise InputError(NEEDS_BETA)
            return self
        for key in ("beta", "target", "target_from_control", "observe"):
            if key in self.problem.as_arguments():
                raise InputError(f'problem.{key}: control.kind = "none" has no use for it')
        if "quantities" not in self.model_fields_set:
            object.__setattr__(self, "quantities", {"state": QuantityTable(of="state")})
        return self


def _is_untruncated(field: object) -> bool:
    """Returns whether a table [field], not yet validated, describes an untruncated expansion."""
    if not isinstance(field, dict) or field.keys() & {"terms", "captured", "levels"}:
        return False
    return values.normalise_choice(field.get("kind")) in ("matern", "sine", "wavelet")
