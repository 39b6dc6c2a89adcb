"""What a field can tell beyond its expansion. Callers ask this, and never its class.

A field states its capabilities in an attribute `field_capabilities`. One without that attribute,
such as a user's own, has none.
"""

from collections.abc import Callable
from dataclasses import dataclass

from lognormal_ocp.fields.expansion import Expansion, Field
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain


@dataclass(frozen=True)
class FieldCapabilities:
    """The facts that a field may state about itself. None means that a fact is not known."""

    smoothness: float | None = None
    """The smoothness parameter nu, if the covariance is of the Matern family."""
    correlation_length: float | None = None
    """The correlation length, or the shortest one if it differs between the axes."""
    modes_depend_on_mesh: bool = False
    """Whether `expand` gives other modes on a finer mesh of the same domain."""
    variance: Callable[[Expansion, Array], Array] | None = None
    """Takes the field's expansion and points of the shape (3, n), and gives the exact variance."""
    measured_points: Callable[[Domain], Array] | None = None
    """Gives the points at which the field was measured, in the shape (3, n)."""


def field_capabilities(field: Field) -> FieldCapabilities:
    """Returns the capabilities that a field states, or the defaults if it states none."""
    return getattr(field, "field_capabilities", FieldCapabilities())
