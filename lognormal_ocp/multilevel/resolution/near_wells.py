"""Finds the probes that lie too close to a well for the mesh to separate them.

A *probe* is a point at which a quantity or a limit reads the state. At a point well the state is
singular in 2D and 3D, and has a kink in 1D. `checks.py` calls both functions on each level, and the
check of a case file calls `near_wells` on the given mesh. The criteria are our own heuristics.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.multilevel.meshes.difference import MeshQuantities
from lognormal_ocp.multilevel.meshes.recovery import MIN_WELL_CLEARANCE
from lognormal_ocp.multilevel.resolution.unresolved import OutputNames, UnresolvedFeature
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.data.well_loads import AT_A_WELL_WARNING
from lognormal_ocp.pde.discretisation import Discretisation

MIN_DISTANCE_FROM_WELL = 1e-9
"""A probe that is closer to a well than this share of the mesh's extent lies in the well."""


def near_wells(
    d: Discretisation, control: Control | None, names: OutputNames
) -> Iterator[UnresolvedFeature]:
    """Yields a feature for each quantity whose probe is too near a well for the size of its cell.

    Only wells at which the state is singular count, and none whose rate is known to be zero. The
    rates of an adapted control are not known, as they differ for each y. The probes of all limits
    give one feature, that of the worst, which affects all quantities in `names`.
    """
    rates = {name: well.rate for name, well in d.wells.given.items()}
    rates |= d.wells.by_name(control.rates) if control and not control.is_adapted else {}
    wells = {name: points for name, points in d.wells.singular.items() if rates[name] != 0}
    if not wells:
        return
    worst: dict[OutputNames, tuple[float, str]] = {}
    for key, probe in d.points.probes.items():
        affected = _affected_by_probe(key, names)
        worst[affected] = max(worst.get(affected, (0.0, "")), _halvings(d, wells, key, probe))
    for affected, (halvings, cause) in worst.items():
        if halvings > 0:
            yield UnresolvedFeature.until(halvings, cause, affected)


def _halvings(
    d: Discretisation, wells: dict[str, Array], key: str, probe: Array
) -> tuple[float, str]:
    """Returns how often a probe's cell must be halved to clear the nearest well, and a warning.

    `wells` has each well's points, in the shape (points, 3). `key` names the probe in messages.
    """
    distances = {name: np.linalg.norm(wells[name] - probe, axis=1).min() for name in wells}
    distance, well = min((float(distances[name]), name) for name in wells)
    remedy = "or spread the well over a group of cells"
    if distance < MIN_DISTANCE_FROM_WELL * d.points.extent:
        return math.inf, (
            f"{key}: {AT_A_WELL_WARNING} {well}, where the head does not converge on any mesh; "
            f"move it away, {remedy}"
        )
    return math.log2(MIN_WELL_CLEARANCE * d.points.cell_size(probe) / distance), (
        f"{key}: is {distance:.2g} from the well {well}, which the meshes do not resolve; give "
        f"cells there that are less than {distance / MIN_WELL_CLEARANCE:.2g} across, {remedy}"
    )


def kinks(quantities: MeshQuantities, names: OutputNames) -> Iterator[UnresolvedFeature]:
    """Yields a feature for each probe on a line that shares its cell with a point well.

    The cell cuts off the tip of the kink there. That loses at most a quarter of the cell's width
    times the jump of the slope, and so less than the state's range over the cell and the two beside
    it. Close to a vertex the loss stays the same for many levels, and no correction shows it.
    """
    d, space = quantities.discretisation, quantities.discretisation.space
    wells = [name for name, well in d.wells.given.items() if well.at and well.rate != 0]
    for (key, probe), well in product(d.points.probes.items(), wells):
        if space.dimension == 1 and _share_a_cell(d, probe, d.wells.places[well]):
            distances = np.linalg.norm(space.sites.x.T - probe, axis=1)
            state = quantities.model.solve(d.origin, quantities.control).state[0]
            nearby = state[distances < 2 * d.points.cell_size(probe)]
            loss = np.ptp(np.concatenate(space.comm.allgather(nearby)))
            affected = _affected_by_probe(key, names)
            # The loss is taken relative to the quantity's values at two typical y.
            typical = quantities.typical[[o.name for o in quantities.outputs].index(affected[0])]
            yield UnresolvedFeature.halving(
                f"{key}: lies in one cell with the well {well}, so the error falls slowly; give a "
                "mesh with a vertex at that well",
                affected,
                float(loss / np.sqrt(np.mean(typical**2) or 1)),
            )


def _share_a_cell(d: Discretisation, point: Array, other: Array) -> bool:
    """Returns whether two points lie inside one cell. A vertex does not, as it lies in two."""
    cells, other_cells = d.space.locator.at(point).cells, d.space.locator.at(other).cells
    return d.space.on_any_rank(len(cells) == 1 and np.array_equal(cells, other_cells))


def _affected_by_probe(key: str, names: OutputNames) -> OutputNames:
    """Returns the quantity that a probe's key names, or else all `names`.

    The probe of a limit has no quantity of its own, as all limits are parts of the reliability.
    """
    return tuple(name for name in names if key == f"quantities.{name}") or names
