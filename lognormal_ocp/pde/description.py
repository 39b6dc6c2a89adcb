"""A problem as the user states it, before any discretisation."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass
from types import MappingProxyType
from typing import get_args

from lognormal_ocp.errors import InputError, check_choice, check_number, keep, keep_count
from lognormal_ocp.fields.expansion import Field
from lognormal_ocp.mesh.arrays import Mesh
from lognormal_ocp.mesh.domain import Domain
from lognormal_ocp.mesh.groups import Where
from lognormal_ocp.mesh.sites import ByGroup, Data, ZonedData
from lognormal_ocp.pde.forms import Form
from lognormal_ocp.solvers.choice import SolverName

type Dirichlet = Sequence[Where] | ByGroup[Data]

NEEDS_CONTROL = "needs a problem with a control, which has a beta and a target"


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """The arguments of `Problem`. It keeps `mesh` as `domain`, and `target` as `given_target`."""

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
    domain: Domain = dataclasses.field(init=False)
    given_target: Data | None = dataclasses.field(init=False)

    def __post_init__(self, mesh: Domain | Mesh, target: Data | None) -> None:
        keep_count(self, "degree", most=2)
        check_choice("solver", self.solver, get_args(SolverName))
        self._check_control(target)
        domain = mesh if isinstance(mesh, Domain) else Domain(mesh)
        keep(self, domain=domain, given_target=target, dirichlet=_frozen(self.dirichlet))
        if isinstance(self.source, Mapping):
            keep(self, source=MappingProxyType(dict(self.source.items())))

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


ARGUMENTS = {each.name: each.name for each in dataclasses.fields(Description) if each.init}
"""For each argument, the attribute that keeps it."""
ARGUMENTS |= {"mesh": "domain", "target": "given_target"}


def _frozen(dirichlet: Dirichlet | None) -> Dirichlet | None:
    if isinstance(dirichlet, Mapping):
        return MappingProxyType(dict(dirichlet.items()))
    if dirichlet is not None and not isinstance(dirichlet, list | tuple):
        raise InputError(f"dirichlet: must be a list or a table of groups, not {dirichlet!r}")
    return None if dirichlet is None else tuple(dirichlet)
