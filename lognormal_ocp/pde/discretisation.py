"""A problem on one mesh, apart from its equation: the space, the field, the data and the control.

Every `Model` is built on one of these, and adds the equation and its solver. So quantities,
optimisers and the checks of a mesh are written once, and serve every equation.
"""

import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from lognormal_ocp.errors import InputError, warn
from lognormal_ocp.fields.capabilities import field_capabilities
from lognormal_ocp.fields.expansion import Expansion, warn_if_coarse
from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.mesh.zones import on_zones
from lognormal_ocp.pde.coefficient import Coefficient
from lognormal_ocp.pde.control import Actuators
from lognormal_ocp.pde.data.dirichlet import check_free, dirichlet_condition
from lognormal_ocp.pde.data.projection import Discretised, discretised
from lognormal_ocp.pde.data.robin import robin_terms
from lognormal_ocp.pde.data.well_loads import WellLoads
from lognormal_ocp.pde.description import Description
from lognormal_ocp.pde.masses import Masses
from lognormal_ocp.pde.points import Points
from lognormal_ocp.pde.space import Space


class Discretisation:
    """A problem's data on its finite element space. Code calls an instance `d` for short.

    It reads and checks the data when it is made, so that a fault shows at once.
    """

    def __init__(self, problem: Description, expansion: Expansion) -> None:
        self.space = space = Space(problem.domain, problem.degree)
        self.expansion = expansion
        self.field_capabilities = field_capabilities(problem.field)
        """What the field states about itself, such as its exact variance."""
        self.dim = len(expansion.sizes)
        """The number of parameters y, which includes the seed of an untruncated field."""
        self.origin: Nodes = sparse.csr_array((1, self.dim))
        """The batch that holds y = 0 alone."""
        self.has_target = problem.beta is not None
        self.dirichlet = dirichlet_condition(space, problem.dirichlet)

        # The control may act on cells or on facets, but the state is observed on cells.
        find, dim = problem.domain.regions.find, space.dimension
        controlled = None if problem.on is None else find("on", problem.on, [dim, dim - 1])
        observed = None if problem.observe is None else find("observe", problem.observe, [dim])
        self.masses = Masses(space, controlled, observed)
        self.actuators = Actuators(problem, space, controlled, self.masses)
        self._check_something_is_free()

        self.robin_terms = list(robin_terms(space, problem.inflow or {}, problem.leakage or {}))
        self.leakage: Array = np.zeros(space.size)
        """This rank's part of the integral of each basis function times all conductances."""
        for term in self.robin_terms:
            check_free(space, term.key, space.touches(term.region), self.dirichlet)
            self.leakage += term.inflow_through(term.region)[1]  # The c of an inflow b - c . u.
        self.points = Points(space)
        self.wells = WellLoads(self.points, problem.given_wells, self.dirichlet)
        if self.has_target and np.any(self.wells.prices != 1):
            warn("wells: a price counts only where there is no target; with one, beta is the price")
        self.coefficient = Coefficient(space, expansion)
        warn_if_coarse(expansion, problem.domain, space.total)

        source = on_zones(problem.domain, "source", problem.source)
        self.source = discretised(space, "source", source, None, self.masses.dx)
        self.target = Discretised(np.zeros(space.size))
        """The target u_d if it was given as data, and otherwise zero. See `Model.target`."""
        if (target := problem.given_target) is not None:
            self.target = discretised(space, "target", target, observed, self.masses.d_observe)
        self.target_control = None
        """The control whose state at y = 0 is the target, if the target was given in that way."""
        if (control := problem.target_from_control) is not None:
            self.target_control = self.actuators.from_data("target_from_control", control)
        data = {"source": problem.source, "target": target, "target_from_control": control}
        self.varying_data = {key: value for key, value in data.items() if callable(value)}
        """The data on the cells that are functions of x, by the names of their arguments."""

    @cached_property
    def nodal_kappa(self) -> FieldValues:
        """The function that maps a batch of quadrature nodes to kappa at the degrees of freedom."""
        return FieldValues(self.expansion, self.space.sites)

    def with_points(self, points: Points) -> Self:
        """Returns a copy whose point values and point wells take their weights from `points`."""
        other = copy.copy(self)
        other.points = points
        if any(well.at is not None for well in self.wells.given.values()):
            other.wells = WellLoads(points, self.wells.given, self.dirichlet)
        return other

    def water_budget(self) -> dict[str, float]:
        """Returns what each source, inflow and fixed well brings into the domain, by its key."""
        space, budget = self.space, dict(self.source.totals)
        # Only a source that is given by cell group comes with its `totals`.
        if not budget and space.on_any_rank(self.source.values.any()):
            volumes = space.vector(space.v * self.masses.dx)
            budget["source"] = space.comm.allreduce(float(volumes @ self.source.values))
        for term in self.robin_terms:
            if term.conductance is None:
                budget[term.key] = term.inflow_through(term.region)[0]  # The b of b - c . u.
        for name, well in self.wells.given.items():
            if well.rate is not None:
                budget[f"wells.{name}"] = float(well.rate)
        return budget

    def _check_something_is_free(self) -> None:
        """Checks that the control's region, or else the mesh, has a free degree of freedom."""
        if self.space.on_any_rank(np.any(self.actuators.acts & ~self.dirichlet.flags)):
            return
        if not self.actuators.is_distributed:
            raise InputError("dirichlet: the state is fixed at every node; refine the mesh")
        key = "dirichlet" if self.actuators.region is None else "on"
        raise InputError(f"{key}: the state is fixed at every node where the control acts")
