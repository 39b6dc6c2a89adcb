"""A user's problem and quantities on each level of a multilevel run.

Users give either one `Problem`, whose mesh is then refined, or a function of the level. The same
holds for the quantities. A run on one mesh uses level 0 alone.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

from mpi4py.MPI import Intracomm as Comm

from lognormal_ocp.api.observables import observables
from lognormal_ocp.api.problem import Problem, with_expansion
from lognormal_ocp.api.quantity import Quantities
from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.fields.frame import MAX_CELL_HALVINGS
from lognormal_ocp.multilevel.resolution.near_wells import near_wells
from lognormal_ocp.parallel.world import together
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.data.well_loads import AT_A_WELL_WARNING
from lognormal_ocp.pde.model import Model, prepare_on_all_ranks
from lognormal_ocp.pde.quantities.observables import Observable
from lognormal_ocp.quadrature.capabilities import capabilities
from lognormal_ocp.quadrature.method import Method

type ByLevel[T] = T | Callable[[int], T]
"""An argument that is the same on all levels, or else a function of the level."""


class Levels:
    """The problem and the quantities of a run, by level. All ranks of `comm` make this together."""

    def __init__(
        self, problem: ByLevel[Problem], quantities: ByLevel[Quantities], method: Method, comm: Comm
    ) -> None:
        self.is_multilevel = capabilities(method).refines_mesh
        hint = "only Multilevel takes a function of the level"
        if callable(problem) and not self.is_multilevel:
            raise InputError(f"problem: needs to be a Problem; {hint}")
        if callable(quantities) and not self.is_multilevel:
            raise InputError(f"quantities: needs a dict of them, by name; {hint}")
        self._quantities = quantities
        self.by_level = problem if callable(problem) else None
        """The user's function of the level, if there is one."""
        self.is_refined_uniformly = self.by_level is None
        with together(comm):
            self.problem = problem(0) if callable(problem) else problem
            """The problem on level 0."""
        if not isinstance(self.problem, Problem):
            raise InputError(f"problem: needs to be a Problem, not {self.problem!r}")
        self.base = self.problem.model
        """The model on level 0."""
        prepare_on_all_ranks(self.base, comm)
        self.group: Comm = self.base.discretisation.space.comm
        """The ranks that share each solve."""

    def model(self, level: int, expansion: Expansion, field_refinements: int) -> Model:
        """Returns a new model for a level, as the mesh hierarchy in `multilevel/` asks for it.

        `expansion` is the field of level 0, after its synthesis was refined `field_refinements`
        times. A problem from the user's function has a field of its own, which is refined alike.
        """
        if not (level and self.by_level):
            domain = self.problem.domain.refined(level) if level else self.problem.domain
            return with_expansion(self.problem, domain, expansion).model
        problem = self.by_level(level)
        if not isinstance(problem, Problem):
            raise InputError(f"problem: gave {problem!r} for level {level}, and not a Problem")
        field = problem.model.discretisation.expansion
        for _ in range(field_refinements):
            # `sharper` gives the same field with a more accurate synthesis, where there is one.
            field = field.sharper() if field.sharper else field
        if problem.model.discretisation.field_capabilities.modes_depend_on_mesh:
            field = replace(expansion, mean=field.mean)  # Otherwise y would change its meaning.
        if len(field.sizes) != len(expansion.sizes):  # There is a size for each parameter.
            raise InputError("problem: every level needs a field with the same parameters")
        return with_expansion(problem, problem.domain, field).model

    def quantities(self, level: int) -> Quantities:
        """Returns the user's quantities for a level."""
        return self._quantities(level) if callable(self._quantities) else self._quantities

    def observables(self, level: int, model: Model, control: Control | None) -> list[Observable]:
        """Returns what is read off the solves of a `model` on one level of a multilevel run."""
        return _observables(model, self.quantities(level), control)


def check_for_levels(problem: Problem, quantities: Quantities) -> None:
    """Checks the quantities without a solve, and warns of points too near a well for any mesh."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{AT_A_WELL_WARNING}")
        _observables(problem.model, quantities, None)
    for feature in near_wells(problem.model.discretisation, None, tuple(quantities)):
        # `share` is the relative error that a feature would still hide after so many refinements.
        if feature.share(MAX_CELL_HALVINGS):
            warn(feature.cause)


def _observables(model: Model, quantities: Quantities, control: Control | None) -> list[Observable]:
    """Returns the observables, and refuses the name that a multilevel history has a column for."""
    requested = observables(model, quantities, control)
    if "levels" in quantities:
        raise InputError("quantities.levels: the history has such a column; rename it")
    return requested
