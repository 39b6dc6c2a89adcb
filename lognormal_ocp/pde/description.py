"""A problem as the user states it, before any discretisation.

`Problem` (api/problem.py) inherits these fields, and documents them. They are kept apart from it so
that `Discretisation` can read them without importing the API.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass
from types import MappingProxyType
from typing import get_args

import ufl
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError, as_count, check_choice, check_number, set_frozen_fields
from lognormal_ocp.fields.expansion import Field
from lognormal_ocp.mesh.arrays import Mesh
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.mesh.sites import ByGroup, Data, ZonedData
from lognormal_ocp.pde.data.robin import Leakage
from lognormal_ocp.pde.data.wells import Entries, Well
from lognormal_ocp.solvers.choice import SolverName

type Form = Callable[[Expr, Expr, Expr], ufl.Form]
"""A function of the trial function, the test function and k = exp(kappa) that returns a form."""
type Dirichlet = Sequence[Where] | ByGroup[Data]
"""A list of groups on which the state is zero, or a table of group: data."""

NEEDS_CONTROL = "needs a problem with a control, which has a beta and a target"
"""The end of the message that refuses an argument or a quantity for lack of a control."""


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """The arguments of `Problem`, after the checks that need no mesh.

    It keeps `mesh`, `target` and `wells` as `domain`, `given_target` and `given_wells`, since
    `Problem` has properties named `target` and `wells`.
    """

    mesh: InitVar[Domain | Mesh]
    field: Field
    _: KW_ONLY
    beta: float | None = None
    target: InitVar[Data | None] = None
    target_from_control: Data | None = None
    source: ZonedData = 0.0
    dirichlet: Dirichlet | None = None
    observe: Where | None = None
    on: Where | None = None
    degree: int = 1
    form: Form | None = None
    solver: SolverName = "auto"
    inflow: ByGroup[Data] | None = None
    leakage: ByGroup[Leakage] | None = None
    wells: InitVar[Entries[Well] | None] = None
    domain: Domain = dataclasses.field(init=False)
    given_target: Data | None = dataclasses.field(init=False)
    given_wells: Mapping[str, Well] = dataclasses.field(init=False)

    def __post_init__(
        self, mesh: Domain | Mesh, target: Data | None, wells: Entries[Well] | None
    ) -> None:
        set_frozen_fields(self, degree=as_count("degree", self.degree, most=2))
        check_choice("solver", self.solver, get_args(SolverName))
        self._check_control(target)
        self._check_tables()
        domain = mesh if isinstance(mesh, Domain) else Domain(mesh)
        set_frozen_fields(self, domain=domain, given_target=target)
        for key in ("source", "dirichlet", "inflow", "leakage"):
            set_frozen_fields(self, **{key: _frozen(getattr(self, key))})

    def _keep_wells(self, wells: Mapping[str, Well]) -> None:
        """Keeps the wells that `Problem` has read, and refuses arguments that they rule out."""
        set_frozen_fields(self, given_wells=MappingProxyType(wells))
        if self.controls_wells:
            reason = "is for a distributed control, which controlled wells replace"
            self._refuse_any(["on", "target_from_control"], reason)

    def _refuse_any(self, keys: list[str], reason: str) -> None:
        """Raises an error for the first of these arguments that the user gave."""
        for key in keys:
            if getattr(self, key) is not None:
                raise InputError(f"{key}: {reason}")

    @property
    def controls_wells(self) -> bool:
        """Whether any well has no rate. Such wells take the distributed control's place."""
        return any(well.rate is None for well in self.given_wells.values())

    def _check_control(self, target: Data | None) -> None:
        """Checks that there is either a beta with exactly one target, or no control at all."""
        target_count = sum(data is not None for data in (target, self.target_from_control))
        if self.beta is not None:
            check_number("beta", self.beta, above=0)
            if target_count != 1:
                raise InputError("target: give either target or target_from_control")
        elif target_count:
            raise InputError("beta: is missing, and a target needs it")
        else:
            self._refuse_any(["on", "observe"], NEEDS_CONTROL)

    def _check_tables(self) -> None:
        if not isinstance(groups := self.dirichlet, Mapping | list | tuple | None):
            raise InputError(f"dirichlet: must be a list or a table of groups, not {groups!r}")
        for key in ("inflow", "leakage"):
            if not isinstance(table := getattr(self, key), Mapping | None):
                raise InputError(f"{key}: must be a table by group, not {table!r}")


ARGUMENTS = {field.name: field.name for field in dataclasses.fields(Description) if field.init}
"""Maps each argument of `Problem` to the attribute that keeps it."""
ARGUMENTS |= {"mesh": "domain", "target": "given_target", "wells": "given_wells"}


def _frozen(value: object) -> object:
    """Returns an immutable copy of a table or a list, so that the user may change the original."""
    if isinstance(value, Mapping):
        return MappingProxyType({key: _frozen(item) for key, item in value.items()})
    return tuple(value) if isinstance(value, list) else value
