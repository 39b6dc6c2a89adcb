"""Probes that a mesh cannot tell from a well, at which the state is singular or has a kink."""

import math
from collections.abc import Iterator

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.multilevel.meshes.difference import Features
from lognormal_ocp.multilevel.meshes.recovery import CLEARANCE
from lognormal_ocp.multilevel.resolution.unresolved import Unresolved
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.data.well_loads import AT_A_WELL
from lognormal_ocp.pde.discretisation import Discretisation

type Names = tuple[str, ...]

IN_A_WELL = 1e-9
"""A probe lies in a well if it is within this share of the mesh's extent."""


def near_wells(d: Discretisation, control: Control | None, names: Names) -> list[Unresolved]:
    """The probes for which the cells are too large to tell them from a well that is not idle."""
    rates = {name: each.rate for name, each in d.wells.given.items()}
    rates |= d.wells.by_name(control.rates) if control and not control.is_adapted else {}
    wells = {name: points for name, points in d.wells.singular.items() if rates[name] != 0}
    worst: dict[Names, tuple[float, str]] = {}
    for key, probe in d.points.probes.items() if wells else []:
        own = _outputs_of(key, names)
        worst[own] = max(worst.get(own, (0.0, "")), _nearest_well(d, wells, key, probe))
    return [
        Unresolved.until(halvings, cause, own)
        for own, (halvings, cause) in worst.items()
        if halvings > 0
    ]


def _nearest_well(
    d: Discretisation, wells: dict[str, Array], key: str, probe: Array
) -> tuple[float, str]:
    """How often the cells at a probe have to be halved for its sake, and the words for that."""
    distance, well = min(
        (float(np.linalg.norm(points - probe, axis=1).min()), name)
        for name, points in wells.items()
    )
    spread = "or spread the well over a group of cells"
    if distance < IN_A_WELL * d.points.extent:
        return math.inf, (
            f"{key}: {AT_A_WELL} {well}, where the head does not converge on any mesh; move it "
            f"away, {spread}"
        )
    return math.log2(CLEARANCE * d.points.cell_size(probe) / distance), (
        f"{key}: is {distance:.2g} from the well {well}, which the meshes do not resolve; give "
        f"cells there that are less than {distance / CLEARANCE:.2g} across, {spread}"
    )


def kinks(features: Features, names: Names) -> Iterator[Unresolved]:
    """On a line, the probes that share their cell with a point well.

    The cell cuts off the tip of the kink there. That loses at most a quarter of the cell's width
    times the jump of the slope, and so less than the state's range over the cell and the two beside
    it. Close to a vertex the loss stays the same for many levels, and no correction shows it.
    """
    d, space = features.discretisation, features.discretisation.space
    wells = [name for name, each in d.wells.given.items() if each.at and each.rate != 0]
    for key, probe in d.points.probes.items() if space.dimension == 1 else []:
        for well in (w for w in wells if _share_a_cell(d, probe, d.wells.places[w])):
            distances = np.linalg.norm(space.sites.x.T - probe, axis=1)
            state = features.model.solve(d.origin, features.control).state[0]
            nearby = state[distances < 2 * d.points.cell_size(probe)]
            loss = np.ptp(np.concatenate(space.comm.allgather(nearby)))
            own = _outputs_of(key, names)
            typical = features.typical[[each.name for each in features.outputs].index(own[0])]
            yield Unresolved.halving(
                f"{key}: lies in one cell with the well {well}, so the error falls slowly; give a "
                "mesh with a vertex at that well",
                own,
                float(loss / np.sqrt(np.mean(typical**2) or 1)),
            )


def _share_a_cell(d: Discretisation, point: Array, other: Array) -> bool:
    """Whether both lie inside one. A vertex lies in two cells, and neither cuts anything off."""
    cells, others = (d.space.locator.at(each).cells for each in (point, other))
    return bool(d.space.flagged([len(cells) == 1 and np.array_equal(cells, others)]))


def _outputs_of(key: str, names: Names) -> Names:
    """A limit has no output of its own. All limits are parts of the reliability."""
    return tuple(name for name in names if key == f"quantities.{name}") or names
