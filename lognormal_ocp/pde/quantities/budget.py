"""The water budget: what the given data of a problem bring into its domain."""

from lognormal_ocp.pde.discretisation import Discretisation


def budget(d: Discretisation) -> dict[str, float]:
    """What each source, inflow and fixed well brings in, by its key."""
    space, source = d.space, d.source
    items = dict(source.totals)
    if not items and space.flagged([source.values.any()]):
        volumes = space.vector(space.v * d.masses.dx)
        items["source"] = space.comm.allreduce(float(volumes @ source.values))
    for each in d.robin_terms:
        if each.conductance is None:
            items[each.key] = each.through(space, each.region)[0]
    wells = d.wells.given.items()
    return items | {f"wells.{n}": float(well.rate) for n, well in wells if well.rate is not None}
