"""Armijo's backtracking line search, for distributed controls and for the rates of wells.

The step length t is halved from 1 until F(z(t)) - F(z) <= c F'(z) (z(t) - z), so that the objective
falls by at least the share c of what its slope predicts. See Nocedal and Wright, "Numerical
Optimization", chapter 3.
"""

from collections.abc import Callable

SUFFICIENT_DECREASE = 1e-4
"""The share c. This usual value accepts nearly every step that lowers the objective."""
MAX_STEP_HALVINGS = 25
"""The step is then 3e-8 of the full one, and what it gains is lost in rounding."""


def backtrack[T](try_length: Callable[[float], tuple[T, float, float] | None]) -> T | None:
    """Returns the first point that meets Armijo's condition, or None if there is none.

    `try_length` takes t, and returns the point there, the change of the objective, and the change
    that the slope predicts. It may return None for a step that does not lead downhill.
    """
    for halvings in range(MAX_STEP_HALVINGS):
        if trial := try_length(0.5**halvings):
            point, change, predicted = trial
            if change <= SUFFICIENT_DECREASE * predicted:
                return point
    return None
