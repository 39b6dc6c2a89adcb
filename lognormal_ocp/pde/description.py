"""A problem as the user states it, before any discretisation."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass
from types import MappingProxyType
from typing import get_args

import ufl
from ufl.core.expr import Expr

from lognormal_ocp.errors import InputError, check_choice, check_number, keep, keep_count
from lognormal_ocp.fields.expansion import Field
from lognormal_ocp.mesh.arrays import Mesh
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.mesh.sites import ByGroup, Data, ZonedData
from lognormal_ocp.pde.data.robin import Leakage
from lognormal_ocp.pde.data.wells import Entries, Well
from lognormal_ocp.solvers.choice import SolverName

type Form = Callable[[Expr, Expr, Expr], ufl.Form]
"""Takes the trial function, the test function and k = exp(kappa); returns a UFL form."""
type Dirichlet = Sequence[Where] | ByGroup[Data]

NEEDS_CONTROL = "needs a problem with a control, which has a beta and a target"
TABLES = "source", "dirichlet", "inflow", "leakage"


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """The arguments of `Problem`. `ARGUMENTS` tells those that it keeps under other names."""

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
        keep_count(self, "degree", most=2)
        check_choice("solver", self.solver, get_args(SolverName))
        self._check_control(target)
        self._check_tables()
        domain = mesh if isinstance(mesh, Domain) else Domain(mesh)
        keep(self, domain=domain, given_target=target)
        keep(self, **{key: _frozen(getattr(self, key)) for key in TABLES})

    def _keep_wells(self, wells: Mapping[str, Well]) -> None:
        """Takes the wells, which `Problem` has read from whatever form the user gave them in."""
        keep(self, given_wells=MappingProxyType(wells))
        for key in ("on", "target_from_control") if self.controls_wells else ():
            if getattr(self, key) is not None:
                raise InputError(
                    f"{key}: is for a distributed control, which controlled wells replace"
                )

    @property
    def controls_wells(self) -> bool:
        """Whether any well has no rate. Such wells take the distributed control's place."""
        return any(each.rate is None for each in self.given_wells.values())

    def _check_control(self, target: Data | None) -> None:
        targets = sum(each is not None for each in (target, self.target_from_control))
        if self.beta is None and not targets:
            for key in ("on", "observe"):
                if getattr(self, key) is not None:
                    raise InputError(f"{key}: {NEEDS_CONTROL}")
            return
        if self.beta is None:
            raise InputError("beta: is missing, and a target needs it")
        check_number("beta", self.beta, above=0)
        if targets != 1:
            raise InputError("target: give either target or target_from_control")

    def _check_tables(self) -> None:
        if not isinstance(held := self.dirichlet, Mapping | list | tuple | None):
            raise InputError(f"dirichlet: must be a list or a table of groups, not {held!r}")
        for key in ("inflow", "leakage"):
            if not isinstance(table := getattr(self, key), Mapping | None):
                raise InputError(f"{key}: must be a table by group, not {table!r}")


ARGUMENTS = {each.name: each.name for each in dataclasses.fields(Description) if each.init}
"""For each argument, the attribute that keeps it."""
ARGUMENTS |= {"mesh": "domain", "target": "given_target", "wells": "given_wells"}


def _frozen(value: object) -> object:
    """A copy of a table or a list that cannot be changed."""
    if isinstance(value, Mapping):
        return MappingProxyType({key: _frozen(each) for key, each in value.items()})
    return tuple(value) if isinstance(value, list) else value
