"""What a method can do beyond the `Method` protocol. Callers ask this, and never its class.

A method states its capabilities in an attribute `method_capabilities`. One without that attribute,
such as a user's own, has none, and is only asked for batches, weights and errors.
"""

from collections.abc import Callable
from dataclasses import dataclass

from lognormal_ocp.integrand import Array
from lognormal_ocp.quadrature.method import Method


@dataclass(frozen=True)
class SampleDesign:
    """How a sampling method lays out its nodes, which all have the same weight."""

    draw: Callable[[int, int], Array]
    """Takes the number of parameters and a count, and returns the first samples as (count, dim).
    The count is rounded down to a multiple of `cycle`."""
    reseeded: Callable[[int], Method]
    """Returns the same method with this number added to its seed."""
    antithetic_size: int
    """The number of consecutive samples that belong together: 2 for antithetic pairs, or 1."""
    cycle: int
    """The number of samples that are drawn together. Every count is a multiple of it."""
    best_rate: float
    """The error is expected to fall no faster than the number of samples to the minus this."""


@dataclass(frozen=True)
class Capabilities:
    """The optional abilities of one method. The defaults are those of a method with none."""

    interpolates: bool = False
    """Whether it integrates a polynomial through the values, as sparse quadrature does.

    It then needs smooth values, has negative weights, and accepts a budget of any size.
    """
    for_moments: Callable[[], Method] | None = None
    """Returns the same method, adapted to the mean and the variance whatever its own goal is."""
    samples: SampleDesign | None = None
    """The design of the nodes if they are samples that do not depend on the integrand, or None."""
    refines_mesh: bool = False
    """Whether it solves on a hierarchy of meshes, as `Multilevel` does."""


def capabilities(method: Method) -> Capabilities:
    """Returns the capabilities that a method states, or the defaults if it states none."""
    return getattr(method, "method_capabilities", Capabilities())
