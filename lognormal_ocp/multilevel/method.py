"""`Multilevel`, the settings that a user gives for a multilevel run. `estimator.py` has the method.

This module must not load DOLFINx, as `integrate` works without it.
"""

from dataclasses import dataclass, field

from lognormal_ocp.errors import InputError, check_number, normalise_count_field, set_frozen_fields
from lognormal_ocp.integrand import Traits
from lognormal_ocp.multilevel.paired_sobol import PILOT_SAMPLES
from lognormal_ocp.quadrature.capabilities import Capabilities
from lognormal_ocp.quadrature.method import Run
from lognormal_ocp.reprs import ADDED, Settings

DEFAULT_BUDGET = 10_000
"""The default of `max_solves` for a run without a tolerance, which may spend all of it."""
BUDGET_WITH_TOLERANCE = 1_000_000
"""The default of `max_solves` with a tolerance. It is large, so that the tolerance ends the run."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Multilevel(Settings):
    """A method for the continuous problem, whose error covers quadrature, mesh and field.

    The problem's mesh is the coarsest level, and each next one halves every edge. The run chooses
    the levels, and the rule and the nodes of each. Fields of the result lie on the finest mesh.

    Args:
        tolerance: Stops when each quantity's total error is below this times its mean, or times a
            tenth of its root mean square if that is more.
        max_solves: The most nodes, of all levels together. The default, 0, stands for a million
            with a `tolerance`, and for 10,000 without.
        max_levels: The most meshes. With 1 the run keeps to the given one, whose error it ignores.
        seed: Fixes the random points.
        max_memory: The GB that each rank may use for its levels. By default it is the machine's
            memory over its cores, so a run with fewer ranks than cores can raise it.

    Example:
        >>> import lognormal_ocp as lo
        >>> problem = lo.Problem(lo.Domain.unit("interval", 4), lo.ModeField([0.5]), source=12.0)
        >>> volume = {"volume": lo.Quantity("state", integral=True)}
        >>> result = lo.expectation(problem, volume, lo.Multilevel(tolerance=1e-7))
        >>> round(result.mean, 6)  # exp(1/8); the given mesh is 6% off
        1.133148
    """

    tolerance: float | None = None
    max_solves: int = 0
    max_levels: int | None = None
    seed: int = 0
    max_memory: float | None = field(default=None, metadata=ADDED)

    method_capabilities = Capabilities(refines_mesh=True)

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0)
        if self.max_solves == 0:
            default = BUDGET_WITH_TOLERANCE if self.tolerance else DEFAULT_BUDGET
            set_frozen_fields(self, max_solves=default)
        normalise_count_field(self, "max_solves", least=PILOT_SAMPLES)
        if self.max_levels is not None:
            normalise_count_field(self, "max_levels")
        normalise_count_field(self, "seed", least=0)
        if self.max_memory is not None:
            check_number("max_memory", self.max_memory, above=0)

    def start(self, traits: Traits, /) -> Run:
        """Raises an error, as a single integrand with these `traits` has no levels of meshes."""
        raise InputError(
            "method: Multilevel refines the mesh of a Problem, and a function has none; use "
            "SparseQuadrature or QuasiMonteCarlo"
        )
