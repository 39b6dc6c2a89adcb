"""The warnings at the end of a multilevel run: what it has not seen, and why."""

import numpy as np

from lognormal_ocp.errors import warn
from lognormal_ocp.integrand import Flags, Layout
from lognormal_ocp.multilevel.estimator import (
    FOR_AN_ORDER,
    ONE_MESH,
    OUT_OF_MEMORY,
    MultilevelEstimator,
)
from lognormal_ocp.quadrature.method import Stopped
from lognormal_ocp.study.diagnostics import REMEDIES, listed, warn_of_constants

MANY_HALVINGS = 30
"""What is still unresolved after so many is not a matter of memory."""


def warn_after_levels(
    run: MultilevelEstimator, stopped: Stopped, tolerance: float | None, of: str
) -> None:
    """`of` says whose tolerance it is, if it is not the user's."""
    now, diverging = run.telescope, run.diverging()
    warn_of_constants(now.layout, now.is_constant, now.levels[0].solves)
    if diverging.any():
        warn(
            f"{listed(now.layout, diverging)}: does not converge as the mesh is refined, so its "
            "true error may be any size. The flux has no limit where a held value jumps, nor has "
            "the largest head where there is a point well; rounding may also have taken over"
        )
    if run.obstacle != ONE_MESH:
        unseen = ~now.series.tail.converges & ~diverging & ~run.out_of_reach()
        _warn_if_unseen(now.layout, unseen, len(now.levels))
    if stopped != "tolerance":
        run.features.warn_at_the_end(now, keeps_to_one_mesh=run.obstacle == ONE_MESH)
    if tolerance is None and run.obstacle == OUT_OF_MEMORY:
        warn(f"the run stopped at max_levels after {run.solves} solves, as {OUT_OF_MEMORY}")
    if tolerance is not None and stopped != "tolerance":
        warn(
            f"the tolerance {tolerance:.3g}{of} was not reached: the run stopped at {stopped} "
            f"after {run.solves} solves, {_cause(run, stopped, tolerance)}"
        )


def _warn_if_unseen(layout: Layout, unseen: Flags, meshes: int) -> None:
    if unseen.any():
        why = (
            f"{meshes} of the {FOR_AN_ORDER} meshes that show an order were solved"
            if meshes < FOR_AN_ORDER
            else "the corrections have not begun to fall"
        )
        warn(f"{listed(layout, unseen)}: the mesh's part of the error is a guess, as {why}")


def _cause(run: MultilevelEstimator, stopped: Stopped, tolerance: float) -> str:
    now = run.telescope
    relative = run.relative_errors()
    worst = int(np.argmax(relative))
    reached = f"and {now.layout.name_of(worst)} has reached {relative[worst]:.1e}"
    if stopped in ("max_solves", "interrupted"):
        return f"{reached}; {REMEDIES[stopped]}"
    if run.obstacle == ONE_MESH:
        return f"{reached} without the mesh's error, as {ONE_MESH}"
    if run.obstacle == OUT_OF_MEMORY:
        return f"{reached}, as {OUT_OF_MEMORY}"
    if run.diverging()[worst]:
        return f"as {now.layout.name_of(worst)} does not converge"
    if run.out_of_reach()[worst] and not run.obstacle:
        is_a_matter_of_size = all(np.isfinite(each.share(MANY_HALVINGS)) for each in now.unresolved)
        limit = f": {run.last_obstacle}" * is_a_matter_of_size
        return f"{reached}, as no mesh that there is room for would do{limit}"
    if now.field[worst] > max(now.mesh[worst], now.quadrature[worst]):
        return f"{reached}, as the whole field cannot be drawn more exactly; give it terms"
    return f"{reached}, as {run.obstacle}" if run.obstacle else f"{reached}; loosen the tolerance"
